//! One model's predictions for labelled rows, with all that is needed to measure them.

use hashbrown::HashMap;

use super::scoring::{Place, Rows, Scored, score};
use crate::config::Settings;
use crate::ingest::{Clock, Role};
use crate::join::Delays;
use crate::model::Prediction;
use crate::state::Snapshot;
use crate::types::{EventTime, Features, Labels, Part, Result};

#[derive(Clone, Copy)]
pub struct Line {
    pub place: Place,
    pub click: bool,
    /// A conversion without a click is taken as neither.
    pub conversion: bool,
    pub prediction: Prediction,
    pub group: Option<u32>,
    /// Its place in [`Sheet::slices`].
    pub slice: u32,
    /// The true CVR, which a simulated row has.
    pub truth: Option<f32>,
}

#[derive(Clone, Default)]
pub struct Sheet {
    /// In order of their places.
    pub lines: Vec<Line>,
    pub rejected: u64,
    /// The place and the cause of the first of them.
    pub first_rejection: Option<String>,
    /// The values of the slicing field, if there is one. The empty one is missing.
    pub slices: Vec<String>,
    /// Of the rows that have their times.
    pub delays: Delays,
}

/// Numbers values in the order in which they are first seen.
fn number(numbers: &mut HashMap<Vec<u8>, u32>, value: &[u8]) -> u32 {
    let next = numbers.len() as u32;
    *numbers.entry_ref(value).or_insert(next)
}

impl Sheet {
    pub fn fill(
        snapshot: &Snapshot,
        settings: &Settings,
        rows: &Rows,
        group: Option<&str>,
        slice: Option<&str>,
    ) -> Result<Self> {
        let (mut sheet, mut groups, mut slices) = (Self::default(), HashMap::new(), HashMap::new());
        let reading = if settings.joined.time.is_some() {
            settings.joined.reading()
        } else {
            settings.exposure.reading()
        };
        let clock = Clock::new(reading.time_format.as_deref(), reading.timezone.as_deref()).ok();
        score(snapshot, settings, rows, Role::Labelled { group, slice }, |scored| {
            let (place, body, prediction) = match scored {
                Scored::Row { place, body, prediction } => (place, body, prediction),
                Scored::Rejected(row) => {
                    sheet.rejected += 1;
                    sheet.first_rejection.get_or_insert_with(|| row.to_string());
                    return Ok(());
                }
            };
            let Labels { click, conversion } = Labels::of(body.bytes());
            let mut remarks = Features(body.part(Part::ConversionKey));
            let [truth, exposed, converted] =
                [(); 3].map(|()| std::str::from_utf8(remarks.id()).unwrap_or_default());
            if let (true, Some(clock), Ok(converted)) =
                (click && conversion, &clock, converted.parse::<f64>())
                && let Ok(exposed) = clock.read(exposed, EventTime::MAX)
            {
                sheet.delays.note(exposed, EventTime::from_millis(converted as i64), settings.join.window);
            }
            sheet.lines.push(Line {
                place,
                click,
                conversion: click && conversion,
                prediction,
                group: Some(body.part(Part::Id))
                    .filter(|key| !key.is_empty())
                    .map(|key| number(&mut groups, key)),
                slice: slice.map_or(0, |_| number(&mut slices, Features(body.part(Part::ClickKey)).id())),
                truth: truth.parse().ok().filter(|truth| (0.0..=1.0).contains(truth)),
            });
            Ok(())
        })?;
        if sheet.lines.is_empty() && sheet.rejected == 0 {
            tracing::warn!("there are no rows to evaluate on");
        }
        sheet.slices = vec![String::new(); slices.len()];
        slices.into_iter().for_each(|(value, number)| {
            sheet.slices[number as usize] = String::from_utf8_lossy(&value).into_owned()
        });
        Ok(sheet)
    }

    /// Leaves each sheet with the rows that all have. Models with other features may reject other rows.
    pub fn align(sheets: &mut [Self]) {
        let Some((first, others)) = sheets.split_first_mut() else { return };
        others.iter().for_each(|other| first.keep_rows_of(other));
        others.iter_mut().for_each(|other| other.keep_rows_of(first));
    }

    fn keep_rows_of(&mut self, other: &Self) {
        let before = self.lines.len();
        self.lines.retain(|line| other.lines.binary_search_by_key(&line.place, |other| other.place).is_ok());
        self.rejected += (before - self.lines.len()) as u64;
    }
}
