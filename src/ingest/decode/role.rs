//! What a record is read as.

use crate::config::{ConversionKind, ReadOptions, Settings};
use crate::types::Stream;

/// What a record is read as, which decides the fields that are needed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RecordRole<'a> {
    Event(Stream),
    /// An event of the goal with this [number](ConversionKind::number).
    Goal(usize),
    /// A row of the side table with this name. Its body has the key as its id, and the table's inputs as its features.
    TableRow(&'a str),
    /// A joined row to train on.
    Joined,
    /// A joined row to evaluate on. Its body has [`EvalFields`], with the fields that are named here.
    Labelled {
        group: Option<&'a str>,
        slice: Option<&'a str>,
    },
    /// A row to score.
    Unlabelled,
    /// A row that `init` samples, of which no field is known yet.
    Sampled,
}

impl RecordRole<'_> {
    /// The role's section in the settings, and how its records are read.
    pub(super) fn section(self, settings: &Settings) -> (String, ReadOptions) {
        match self {
            Self::Event(stream) => {
                let origin = stream.origin(settings).unwrap_or(stream);
                (origin.name().into(), origin.read_options(settings))
            }
            Self::Goal(number) => {
                let ConversionKind { section, options, .. } = settings.conversion_kinds().swap_remove(number);
                (section, options)
            }
            Self::TableRow(name) => (format!("tables.{name}"), settings.tables[name].read_options()),
            _ => ("joined".into(), settings.joined.read_options()),
        }
    }
}
