//! Parses an expression by precedence climbing, and refuses one that no row could give a value.

use strum::VariantNames;

use super::tokens::{Token, tokens};
use super::tree::{BinaryOperator, COMPARISON, ExpressionNode, Function, POWER};
use crate::types::{nearest, quoted};

/// The limits of an expression. They bound the work for a row, and the depth of the recursion.
const MAX_BYTES: usize = 1000;
const MAX_TOKENS: usize = 200;
const MAX_DEPTH: usize = 32;

/// The tree, and the names of the fields that it refers to.
pub fn parse(text: &str) -> Result<(ExpressionNode, Vec<String>), String> {
    if text.len() > MAX_BYTES {
        return Err(format!("the expression is longer than the limit of {MAX_BYTES} bytes"));
    }
    let tokens = tokens(text)?;
    if tokens.len() > MAX_TOKENS {
        return Err(format!(
            "the expression has more than the limit of {MAX_TOKENS} names, values and signs"
        ));
    }
    let mut parser = ExpressionParser { tokens: &tokens, fields: Vec::new(), depth: 0 };
    let root = parser.binary(0)?;
    match parser.tokens.first() {
        None => Ok((root, parser.fields)),
        Some((Token::Symbol("="), _)) => Err("compare with ==, not with =".into()),
        Some(_) => Err(parser.expected("an operator")),
    }
}

struct ExpressionParser<'a> {
    tokens: &'a [(Token<'a>, &'a str)],
    fields: Vec<String>,
    depth: usize,
}

impl ExpressionParser<'_> {
    fn expected(&self, what: &str) -> String {
        match self.tokens.first() {
            Some((_, rest)) => format!("expected {what} at {}", quoted(rest)),
            None => format!("expected {what} at the end of the expression"),
        }
    }

    /// Skips the symbol if it comes next, and says whether it did.
    fn eat(&mut self, symbol: &str) -> bool {
        let is_next = matches!(self.tokens.first(), Some((Token::Symbol(next), _)) if *next == symbol);
        self.tokens = &self.tokens[usize::from(is_next)..];
        is_next
    }

    fn close_bracket(&mut self) -> Result<(), String> {
        if self.eat(")") { Ok(()) } else { Err(self.expected("a closing bracket")) }
    }

    /// Parses operands for as long as the operators between them have at least this precedence.
    fn binary(&mut self, least: u8) -> Result<ExpressionNode, String> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(format!("the expression is nested deeper than the limit of {MAX_DEPTH}"));
        }
        let mut left = self.operand()?;
        let mut has_compared = false;
        while let Some((Token::Symbol(symbol), _)) = self.tokens.first()
            && let Some((operator, precedence)) = BinaryOperator::spelled(symbol)
            && precedence >= least
        {
            if precedence == COMPARISON && has_compared {
                return Err("comparisons cannot be chained; write a < b and b < c".into());
            }
            has_compared = precedence == COMPARISON;
            self.tokens = &self.tokens[1..];
            // A power groups to the right, and all else to the left.
            let operands = [left, self.binary(precedence + u8::from(precedence != POWER))?];
            if precedence != COMPARISON {
                require_numbers(symbol, &operands)?;
            }
            left = ExpressionNode::Binary(operator, Box::new(operands));
        }
        self.depth -= 1;
        Ok(left)
    }

    fn operand(&mut self) -> Result<ExpressionNode, String> {
        if self.eat("(") {
            let inner = self.binary(0)?;
            return self.close_bracket().map(|()| inner);
        }
        if self.eat("-") {
            let operands = [ExpressionNode::Number(0.0), self.binary(POWER)?];
            require_numbers("-", &operands)?;
            return Ok(ExpressionNode::Binary(BinaryOperator::Subtract, Box::new(operands)));
        }
        if self.eat("not") || self.eat("!") {
            return call("not", vec![self.binary(COMPARISON)?]);
        }
        let token = match self.tokens.first() {
            None | Some((Token::Symbol(_), _)) => return Err(self.expected("a field, a value or a function")),
            Some((token, _)) => *token,
        };
        self.tokens = &self.tokens[1..];
        match token {
            Token::Number(number) => Ok(ExpressionNode::Number(number)),
            Token::Name(name) if self.eat("(") => call(name, self.arguments()?),
            Token::Name(name) => self.field(name),
            Token::Text(text) | Token::Symbol(text) => Ok(ExpressionNode::Text(text.into())),
        }
    }

    fn arguments(&mut self) -> Result<Vec<ExpressionNode>, String> {
        let mut arguments = vec![self.binary(0)?];
        while self.eat(",") {
            arguments.push(self.binary(0)?);
        }
        self.close_bracket().map(|()| arguments)
    }

    fn field(&mut self, name: &str) -> Result<ExpressionNode, String> {
        if name.is_empty() || name.contains('\0') {
            return Err(format!("{} is not a usable field name", quoted(name)));
        }
        let known = self.fields.iter().position(|field| field == name);
        Ok(ExpressionNode::Field(known.unwrap_or_else(|| {
            self.fields.push(name.into());
            self.fields.len() - 1
        })))
    }
}

fn require_numbers(name: &str, operands: &[ExpressionNode]) -> Result<(), String> {
    if operands.iter().any(ExpressionNode::is_text) {
        Err(format!("`{name}` takes numbers, not text"))
    } else {
        Ok(())
    }
}

fn call(name: &str, mut arguments: Vec<ExpressionNode>) -> Result<ExpressionNode, String> {
    let function: Function =
        name.parse().map_err(|_| match nearest(name, Function::VARIANTS.iter().copied()) {
            Some(near) => format!("there is no function {}; did you mean `{near}`?", quoted(name)),
            None => {
                format!("there is no function {}; use one of {}", quoted(name), Function::VARIANTS.join(", "))
            }
        })?;
    let arity = function.arity();
    if !arity.contains(&arguments.len()) {
        let counts: Vec<_> = arity.map(|count| count.to_string()).collect();
        return Err(format!("`{name}` has {} arguments, but takes {}", arguments.len(), counts.join(" or ")));
    }
    if function.takes_only_numbers() {
        require_numbers(name, &arguments)?;
    }
    if let (Function::Hour | Function::Weekday, [_, zone]) = (function, &mut arguments[..]) {
        let named = match &*zone {
            ExpressionNode::Text(zone) => {
                jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(zone).ok()
            }
            _ => None,
        };
        let advice =
            format!("the second argument of `{name}` is a zone in quotes, like 'Asia/Shanghai' or '+08:00'");
        *zone = ExpressionNode::Zone(named.ok_or(advice)?);
    }
    Ok(ExpressionNode::Call(function, arguments))
}
