//! Expands `${VAR}` in a settings file.

/// Replaces each `${VAR}` outside comments. Inside a string the value stays text, whatever it holds.
/// The error is a line number and a message.
pub fn expand(toml: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<String, (usize, String)> {
    let mut out = String::with_capacity(toml.len());
    let mut rest = toml;
    while let Some(first) = rest.chars().next() {
        let line = toml[..toml.len() - rest.len()].matches('\n').count() + 1;
        let length = match first {
            '#' => rest.find('\n').unwrap_or(rest.len()),
            '"' | '\'' => string_length(rest),
            _ => rest.find(['#', '"', '\'', '\n']).unwrap_or(rest.len()).max(first.len_utf8()),
        };
        let (token, after) = rest.split_at(length);
        rest = after;
        if first == '#' || !token.contains("${") {
            out.push_str(token);
        } else if let Ok(toml::Value::String(text)) = token.parse() {
            let text = substitute(&text, &lookup).map_err(|message| (line, message))?;
            out.push_str(&serde_json::Value::String(text).to_string());
        } else {
            out.push_str(&substitute(token, &lookup).map_err(|message| (line, message))?);
        }
    }
    Ok(out)
}

/// The length of the TOML string that `text` starts with, quotes included.
fn string_length(text: &str) -> usize {
    let bytes = text.as_bytes();
    let quote = if bytes.starts_with(&[bytes[0]; 3]) { &bytes[..3] } else { &bytes[..1] };
    let mut at = quote.len();
    while at < bytes.len() && !bytes[at..].starts_with(quote) {
        at += if bytes[at] == b'\\' && quote[0] == b'"' { 2 } else { 1 };
    }
    (at + quote.len()).min(bytes.len())
}

fn substitute(mut text: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut out = String::new();
    while let Some((before, after)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            out.extend([before, "${"]);
            text = after;
            continue;
        }
        let (name, after) =
            after.split_once('}').ok_or("`${` is not closed; write `$${` for the plain text")?;
        let value = lookup(name).ok_or_else(|| format!("the environment variable {name} is not set"))?;
        out.extend([before, &value]);
        text = after;
    }
    Ok(out + text)
}
