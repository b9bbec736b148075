//! Rewrites a `.proto` file of an edition as proto3, because the compiler reads only proto2 and proto3.
//!
//! The result reads the same records. It keeps the line numbers, and drops the options that do not affect reading.

use std::borrow::Cow;

use crate::types::Cause;

/// Returns `text` as proto3 if it begins with `edition`, and otherwise as it is.
pub fn without_edition(text: &str) -> Result<Cow<'_, str>, Cause> {
    let tokens = tokens(text);
    if tokens.iter().find(|token| **token != "\n") != Some(&"edition") {
        return Ok(text.into());
    }
    let (mut out, mut scopes, mut is_implicit) = (String::new(), Vec::new(), false);
    for statement in statements(&tokens) {
        out.extend(statement.iter().copied().filter(|token| *token == "\n"));
        let words: Vec<&str> = statement.iter().copied().filter(|token| *token != "\n").collect();
        let feature =
            |name: &str| words.iter().position(|word| word.ends_with(name)).and_then(|at| words.get(at + 2));
        if feature("message_encoding") == Some(&"DELIMITED") {
            return Err("it has message_encoding = DELIMITED, which is not supported".into());
        }
        let says_implicit = feature("field_presence").map(|presence| *presence == "IMPLICIT");
        let scope = scopes.last().copied();
        let is_block = words.last() == Some(&"{");
        let is_in_extend = scopes.contains(&"extend");
        let Some(&first) = words.first() else { continue };
        if is_block {
            scopes.push(first);
        } else if first == "}" {
            scopes.pop();
        }
        match first {
            _ if is_in_extend || (first == "extend" && is_block) => {}
            "edition" if scope.is_none() => out.push_str("syntax = \"proto3\";"),
            "option" if words.get(1) != Some(&"allow_alias") => {
                is_implicit = says_implicit.filter(|_| scope.is_none()).unwrap_or(is_implicit);
            }
            "reserved" | "extensions" => {}
            "option" | "}" | ";" => out.push_str(&words.join(" ")),
            _ if is_block => out.push_str(&words.join(" ")),
            _ => {
                let is_singular = first != "repeated" && words.get(1) != Some(&"<");
                if scope == Some("message") && is_singular && !says_implicit.unwrap_or(is_implicit) {
                    out.push_str("optional ");
                }
                let end = words.iter().position(|word| ["[", ";"].contains(word)).unwrap_or(words.len());
                out.push_str(&(words[..end].join(" ") + ";"));
            }
        }
    }
    Ok(out.into())
}

/// Splits the tokens after each `;`, `{` and `}` that is not inside an option's value.
fn statements<'a, 'b>(tokens: &'a [&'b str]) -> impl Iterator<Item = &'a [&'b str]> {
    let (mut depth, mut previous) = (0_usize, "");
    tokens.split_inclusive(move |token| {
        let ends = match *token {
            "[" | "{" if *token == "[" || depth > 0 || previous == "=" => {
                depth += 1;
                false
            }
            "]" | "}" if depth > 0 => {
                depth -= 1;
                false
            }
            token => depth == 0 && [";", "{", "}"].contains(&token),
        };
        previous = if *token == "\n" { previous } else { token };
        ends
    })
}

/// The words, strings, punctuation and line ends of `text`, without its comments.
fn tokens(mut text: &str) -> Vec<&str> {
    let is_word = |c: char| c.is_alphanumeric() || "_.-+".contains(c);
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let length = if text.starts_with("//") {
            text.find('\n')
        } else if let Some(comment) = text.strip_prefix("/*") {
            comment.find("*/").map(|at| at + 4)
        } else if first == '"' || first == '\'' {
            let mut is_escaped = false;
            let closes = |c| {
                !std::mem::take(&mut is_escaped) && {
                    is_escaped = c == '\\';
                    c == first
                }
            };
            text[1..].find(closes).map(|at| at + 2)
        } else if is_word(first) {
            text.find(|c| !is_word(c))
        } else {
            Some(first.len_utf8())
        };
        let (token, rest) = text.split_at(length.unwrap_or(text.len()));
        if first == '/' || first.is_whitespace() {
            tokens.extend(token.matches('\n'));
        } else {
            tokens.push(token);
        }
        text = rest;
    }
    tokens
}
