//! Failures, sorted by what the operator has to look at.

use std::fmt::Display;
use std::io;
use std::path::Path;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Every way in which a command can fail.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A flag or setting is wrong. No work has been done.
    #[error("{0}")]
    Settings(String),
    /// The events cannot be used as they are.
    #[error("{0}")]
    Input(String),
    /// The broker or a topic needs attention.
    #[error("{0}")]
    Kafka(String),
    /// The checkpoint directory or its disk needs attention.
    #[error("{0}")]
    Storage(String),
    /// The object store does not answer. Trying again later may help.
    #[error("{0}")]
    Unreachable(String),
    #[error("another trainer is using {0}, and holds its lease; stop that one first")]
    LeaseHeld(String),
    /// The catalog of a bucket names another writer.
    #[error(
        "another trainer, or a rollback, has taken the bucket over; once that trainer has stopped, start this one again to resume from the bucket"
    )]
    Superseded,
    /// The job of several workers needs attention.
    #[error("{0}")]
    Workers(String),
    /// Stored bytes are not what was written.
    #[error("{0}")]
    Damaged(String),
    /// A later release wrote the checkpoint. It is not damaged, so nothing may fall back from it or replace it.
    #[error("the checkpoint {} was written by a newer postclick: {cause}; upgrade postclick to use it", path.display())]
    NewerCheckpoint { path: std::path::PathBuf, cause: String },
    #[error("the compute device failed: {0}")]
    Device(String),
    #[error("cannot {action}: {source}")]
    Io { action: String, source: io::Error },
    /// A signal came before there was anything to save.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    pub fn exit_code(&self) -> u8 {
        if matches!(self, Self::Settings(_)) { 2 } else { 1 }
    }
}

/// Adds to an I/O error what was being done when it came.
pub trait IoContext<T>: Sized {
    fn context(self, action: impl Display) -> Result<T>;

    fn at(self, verb: &str, path: &Path) -> Result<T> {
        self.context(format_args!("{verb} {}", path.display()))
    }
}

impl<T> IoContext<T> for io::Result<T> {
    fn context(self, action: impl Display) -> Result<T> {
        self.map_err(|source| Error::Io { action: action.to_string(), source })
    }
}

/// Why a binary that was built without one of cargo's default features cannot do something.
pub fn built_without(feature: &str) -> Cause {
    format!(
        "this binary was built without the feature `{feature}`; install postclick with its default features"
    )
}

/// Users' text for a message: short, quoted, and with control characters escaped.
pub fn quoted(text: &str) -> String {
    let start: String = text.chars().take(60).collect();
    let more = if start.len() < text.len() { "…" } else { "" };
    format!("{start:?}{more}")
}

/// The candidate that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    candidates
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word, &candidate.to_lowercase()), candidate))
        .filter(|(likeness, _)| *likeness > 0.7)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// Why an event was rejected, and what to do about it.
pub type Cause = String;
