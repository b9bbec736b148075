//! Turns traced exposures into the rows that a model is tested on, and into the events that it is trained on.

use std::borrow::Cow;
use std::path::Path;

use crate::config::Settings;
use crate::eval::EvalOptions;
use crate::ingest::EvalFields;
use crate::ingest::files::{DecodedFiles, ExposureTrace, ExternalSorter};
use crate::train::{RunControl, label};
use crate::types::{
    BodyPart, Event, EventBody, EventTime, FieldReader, FieldValue, IoContext, Labels, Result, Stream,
};

/// The fields that each exposure keeps: those of the rankings, and then those of [`EvalFields`].
pub struct TracedFields {
    pub names: Vec<String>,
    for_rankings: usize,
    has_group: bool,
    has_slice: bool,
}

/// A labelled row as evaluation takes it.
pub struct TestRow {
    pub exposed: EventTime,
    /// Where the exposure is in its files.
    pub place: EventTime,
    pub body: EventBody,
}

impl TracedFields {
    pub fn new(settings: &Settings, EvalOptions { group, slice, ranking, .. }: EvalOptions<'_>) -> Self {
        let mut names = ranking.map_or(Vec::new(), |ranking| ranking.kept(settings));
        let for_rankings = names.len();
        names.extend(group.into_iter().chain(slice).chain(["true_cvr"]).map(str::to_owned));
        Self { names, for_rankings, has_group: group.is_some(), has_slice: slice.is_some() }
    }

    /// Adds an event to those that are trained on, as `replay` would have decoded it.
    pub fn push_untraced(&self, event: &Event, sorter: &mut ExternalSorter) -> Result<()> {
        match event.stream {
            Stream::Exposure => sorter.push(
                event.time,
                event.stream,
                ExposureTrace::remove(&event.body, self.names.len()).bytes(),
            ),
            _ => sorter.push(event.time, event.stream, event.body.bytes()),
        }
    }

    /// Calls `each` for every exposure, with the labels that it has or that the join of all the `files` gives it.
    pub fn label(
        &self,
        settings: &Settings,
        (files, is_joined): (DecodedFiles, bool),
        scratch: &Path,
        control: &RunControl<'_>,
        mut each: impl FnMut(TestRow) -> Result<()>,
    ) -> Result<()> {
        if is_joined {
            return files.sorted.cursor().try_for_each(|row| {
                let Event { time, body, .. } = row?;
                each(self.test_row(time, &body, body.clone(), body.part(BodyPart::Extra)))
            });
        }
        let directory = tempfile::tempdir_in(scratch).at("write to", scratch)?;
        let labelled = label(settings, files, directory.path(), control, |row| {
            let labels = Labels { click: row.click.is_some(), conversion: row.conversion.is_some() };
            each(self.test_row(row.exposed, &row.body, labels.attach(&row.body), &row.outcomes))
        });
        labelled.map(drop)
    }

    /// `outcomes` are those of the goals and values.
    fn test_row(
        &self,
        exposed: EventTime,
        traced: &EventBody,
        labelled: EventBody,
        outcomes: &[u8],
    ) -> TestRow {
        let ExposureTrace { place, kept, .. } = ExposureTrace::of(traced, self.names.len());
        let mut values = FieldReader(kept);
        values.ids(self.for_rankings);
        let mut next = |is_kept: bool| {
            let text = if is_kept { str::from_utf8(values.id()).unwrap_or_default() } else { "" };
            FieldValue::Text(text).id().unwrap_or_default()
        };
        let fields = EvalFields::<Cow<'_, str>> {
            group: next(self.has_group),
            slice: next(self.has_slice),
            true_cvr: next(true),
            ..EvalFields::default()
        };
        let mut extra = Vec::new();
        fields.write(&mut extra);
        extra.extend_from_slice(outcomes);
        TestRow { exposed, place, body: labelled.with(&[(BodyPart::Extra, &extra), (BodyPart::Json, kept)]) }
    }
}
