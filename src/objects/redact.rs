//! Keeps credentials out of the messages of a storage service, which may quote the request that failed.

/// The environment variables whose names have one of these words hold a secret.
const SECRET_WORDS: [&str; 6] = ["KEY", "SECRET", "TOKEN", "PASSWORD", "SAS", "CREDENTIAL"];

/// The values of the services' variables that hold secrets.
pub fn secrets() -> Vec<String> {
    let is_secret = |name: &str| {
        ["AWS_", "GOOGLE_", "AZURE_"].iter().any(|prefix| name.starts_with(prefix))
            && SECRET_WORDS.iter().any(|word| name.contains(word))
    };
    let variables =
        std::env::vars_os().filter(|(name, value)| value.len() > 3 && name.to_str().is_some_and(is_secret));
    variables.map(|(_, value)| value.to_string_lossy().into_owned()).collect()
}

/// The message on one line, without `secrets`, without the user and the query of any URL, and with only the code and
/// the text of an XML reply.
pub fn redact(message: &str, secrets: &[String]) -> String {
    let element = |name: &str| message.split_once(&format!("<{name}>"))?.1.split(['<', '\n']).next();
    let start = message.split('<').next().unwrap_or_default();
    let parts = [Some(start), element("Code"), element("Message")];
    let words = parts.into_iter().flatten().flat_map(str::split_whitespace).map(|word| {
        match word.split_once("://") {
            Some((scheme, rest)) => {
                let rest = rest.split('?').next().unwrap_or_default();
                format!("{scheme}://{}", rest.rsplit_once('@').map_or(rest, |(_, host)| host))
            }
            None => word.into(),
        }
    });
    secrets.iter().fold(words.collect::<Vec<_>>().join(" "), |text, secret| text.replace(secret, "…"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_keeps_its_cause_and_loses_its_secrets() {
        let reply = "GET https://me:one@host/a?sig=two failed for three: <?xml?>\n<Error><Code>Denied</Code>\
            <Message>No.</Message><CanonicalRequest>four</CanonicalRequest></Error>";
        assert_eq!(redact(reply, &["three".into()]), "GET https://host/a failed for …: Denied No.");
    }
}
