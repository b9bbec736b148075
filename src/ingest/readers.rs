//! The kinds of event that the settings read: the streams, and then the goals.

use std::path::PathBuf;

use super::decode::RecordRole;
use super::files::{LogPaths, check_readable, expand};
use crate::config::{ReadOptions, Settings};
use crate::types::{BodyPart, Error, Event, Result, Stream};

/// One kind of event, and where it is read from. A goal's events travel as conversions, and carry its number.
pub struct EventReader<'a> {
    pub stream: Stream,
    /// The stream whose files are read, unless there are `own_paths`.
    pub origin: Stream,
    pub role: RecordRole<'static>,
    pub section: String,
    pub options: ReadOptions,
    pub topics: &'a [String],
    own_paths: &'a [String],
}

impl<'a> EventReader<'a> {
    pub fn all(settings: &'a Settings) -> Vec<Self> {
        let of_stream = |(stream, origin): (Stream, Stream)| Self {
            stream,
            origin,
            role: RecordRole::Event(stream),
            section: origin.name().into(),
            options: origin.read_options(settings),
            topics: origin.topics(settings),
            own_paths: &[],
        };
        let goals = settings.conversion_kinds().into_iter().skip(1).map(|goal| Self {
            stream: Stream::Conversion,
            origin: Stream::Conversion,
            role: RecordRole::Goal(goal.number),
            section: goal.section,
            options: goal.options,
            topics: goal.topics,
            own_paths: goal.paths,
        });
        Stream::all_read(settings).map(of_stream).chain(goals).collect()
    }

    pub fn paths(&self, given: &LogPaths) -> Result<Vec<PathBuf>> {
        let own: Vec<_> = self.own_paths.iter().map(PathBuf::from).collect();
        let found = expand(&own).and_then(|paths| {
            paths.iter().try_for_each(|path| check_readable(path).map(drop)).map(|()| paths)
        });
        if own.is_empty() {
            Ok(given[self.origin].clone())
        } else {
            found.map_err(|error| Error::Input(format!("{}.path: {error}", self.section)))
        }
    }

    pub fn has_read(&self, event: &Event) -> bool {
        self.role == goal_of(event).map_or(RecordRole::Event(event.stream), RecordRole::Goal)
    }
}

/// The number of the goal that an event belongs to.
#[inline]
pub fn goal_of(event: &Event) -> Option<usize> {
    event
        .stream
        .is_conversion()
        .then(|| event.body.part(BodyPart::Extra).first().map(|number| usize::from(*number)))?
}
