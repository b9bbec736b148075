//! Cuts the text of an expression into tokens.

use crate::types::quoted;

/// The longer come first, so that `<=` is not read as `<`.
const SYMBOLS: [&str; 20] = [
    "==", "!=", "<=", ">=", "&&", "||", "**", "<", ">", "+", "-", "*", "/", "%", "^", "!", "(", ")", ",", "=",
];
const KEYWORDS: [&str; 3] = ["and", "or", "not"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    Number(f64),
    Text(&'a str),
    /// The name of a field or of a function.
    Name(&'a str),
    /// An operator, a bracket or a comma.
    Symbol(&'a str),
}

/// The tokens, each with the text from its start on.
pub fn tokens(text: &str) -> Result<Vec<(Token<'_>, &str)>, String> {
    let mut tokens = Vec::new();
    let mut rest = text.trim();
    while let Some(first) = rest.chars().next() {
        let (token, length) = match first {
            '\'' | '"' | '`' => {
                let (inner, _) =
                    rest[1..].split_once(first).ok_or(format!("{} has no closing quote", quoted(rest)))?;
                (if first == '`' { Token::Name(inner) } else { Token::Text(inner) }, inner.len() + 2)
            }
            '0'..='9' | '.' => {
                let parsed =
                    fast_float2::parse_partial::<f64, _>(rest).ok().filter(|(number, _)| number.is_finite());
                let (number, length) = parsed.ok_or(format!("{} starts with no number", quoted(rest)))?;
                (Token::Number(number), length)
            }
            _ if is_in_name(first) => {
                let name = rest.split(|c| !is_in_name(c)).next().unwrap_or_default();
                (word(name), name.len())
            }
            _ => {
                let symbol = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol));
                let symbol = symbol.ok_or(format!(
                    "{} starts with no known sign; put such a name in backticks",
                    quoted(rest)
                ))?;
                (Token::Symbol(symbol), symbol.len())
            }
        };
        tokens.push((token, rest));
        rest = rest[length..].trim_start();
    }
    Ok(tokens)
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || "_.$".contains(c)
}

fn word(name: &str) -> Token<'_> {
    match name {
        "true" => Token::Number(1.0),
        "false" => Token::Number(0.0),
        _ if KEYWORDS.contains(&name) => Token::Symbol(name),
        _ => Token::Name(name),
    }
}
