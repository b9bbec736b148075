//! The error with which `init` stops when the sample does not decide a setting.

use std::fmt::Write;

use toml::Value;

use super::draft::inline;
use crate::types::Error;

/// The most candidates that a message lists.
const MAX_CANDIDATES: usize = 6;

/// One way to read the logs.
pub struct CandidateSetting {
    about: String,
    flags: Vec<String>,
}

impl CandidateSetting {
    pub fn new(about: impl Into<String>) -> Self {
        Self { about: about.into(), flags: Vec::new() }
    }

    pub fn set(mut self, section: &str, key: &str, value: impl Into<Value>) -> Self {
        let option = format!("{section}.{key}={}", inline(&value.into()));
        self.flags.push(format!("--set {}", for_shell(&option)));
        self
    }
}

/// States the problem, and then each candidate with the flags that choose it.
pub fn undecided(problem: &str, candidates: impl IntoIterator<Item = CandidateSetting>) -> Error {
    let mut message = problem.to_owned();
    for (at, CandidateSetting { about, flags }) in candidates.into_iter().take(MAX_CANDIDATES).enumerate() {
        message.push_str(if at == 0 {
            "\nNothing was written. To decide, run again with one of these:"
        } else {
            ""
        });
        _ = write!(message, "\n  {}\n      {about}", flags.join(" "));
    }
    Error::Input(message)
}

/// A word as it must be typed into a shell.
pub fn for_shell(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_alphanumeric() || "_-./=:,+@".contains(c));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
