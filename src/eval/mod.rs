//! Scores the rows of files with a checkpoint, and measures the scores against labels.

use std::path::PathBuf;

use hashbrown::HashMap;
use serde::Serialize;

use crate::checkpoint::Snapshot;
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::event::{Body, Decoder, Keep, Labels, Part, Role};
use crate::model::{Prediction, Predictor};
use crate::score::{Scores, Tally};
use crate::source::files::{Entry, Scanner};
use crate::source::{Rejected, Rejects};

/// Rows that are scored together.
const BATCH: usize = 2048;

pub enum Scored<'a> {
    Row(&'a Body, Prediction),
    Rejected(&'a Rejected),
}

/// Calls `each` for every row of the files, in order. `settings` are the snapshot's, with any overrides.
/// Fails if there are rows and all are rejected.
pub fn score(
    snapshot: &Snapshot,
    settings: &Settings,
    paths: &[PathBuf],
    role: Role<'_>,
    mut each: impl FnMut(Scored<'_>) -> Result<()> + Send,
) -> Result<()> {
    let scanner = Scanner::new(paths, &|_| Ok(()))?;
    let mut predictor = Predictor::open(settings, &snapshot.shelf)?;
    let (mut rows, mut rejects, mut usable) = (Vec::new(), Rejects::default(), false);
    // Rejected rows wait their turn too, each with the number of good rows before it.
    let mut rejected: Vec<(usize, Rejected)> = Vec::new();
    let mut drain = |rows: &mut Vec<Body>, rejected: &mut Vec<(usize, Rejected)>| {
        let mut rejected = rejected.drain(..).peekable();
        for (at, (row, prediction)) in rows.iter().zip(predictor.predict(rows)?).enumerate() {
            while let Some((_, rejected)) = rejected.next_if(|(before, _)| *before == at) {
                each(Scored::Rejected(&rejected))?;
            }
            each(Scored::Row(row, prediction))?;
        }
        rows.clear();
        rejected.try_for_each(|(_, rejected)| each(Scored::Rejected(&rejected)))
    };
    scanner.scan(paths, Decoder::new(settings, role, Keep::Nothing)?, |_, entry| {
        match entry {
            Entry::Event { body, .. } => {
                usable = true;
                rows.push(body.into());
            }
            Entry::Rejected(row) => {
                rejects.add(row)?;
                rejected.push((
                    rows.len(),
                    Rejected {
                        bytes: Vec::new(),
                        place: row.place.clone(),
                        cause: row.cause.clone(),
                        ..*row
                    },
                ));
            }
        }
        if rows.len() + rejected.len() >= BATCH { drain(&mut rows, &mut rejected) } else { Ok(()) }
    })?;
    match rejects.first("joined") {
        Some(first) if !usable => {
            Err(Error::Input(format!("no row could be used; the first was rejected at {first}")))
        }
        _ => drain(&mut rows, &mut rejected),
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Evaluation {
    pub rows: u64,
    pub clicks: u64,
    /// Of clicked rows. A conversion without a click is taken as neither.
    pub conversions: u64,
    pub rejected: u64,
    pub ctr: Scores,
    /// Over clicked rows.
    pub cvr: Scores,
    pub ctcvr: Scores,
}

pub fn evaluate(
    snapshot: &Snapshot,
    settings: &Settings,
    paths: &[PathBuf],
    group_by: Option<&str>,
) -> Result<Evaluation> {
    let mut evaluation = Evaluation::default();
    let [mut ctr, mut cvr, mut ctcvr] = <[Tally; 3]>::default();
    let (mut groups, mut exposures) = (HashMap::<Vec<u8>, u32>::new(), Vec::<f64>::new());
    score(snapshot, settings, paths, Role::Labelled(group_by), |scored| {
        let Scored::Row(body, prediction) = scored else {
            evaluation.rejected += 1;
            return Ok(());
        };
        let group = Some(body.part(Part::Id)).filter(|key| !key.is_empty()).map(|key| {
            let group = *groups.entry_ref(key).or_insert(exposures.len() as u32);
            exposures.resize(groups.len(), 0.0);
            exposures[group as usize] += 1.0;
            group
        });
        let Labels { click, conversion } = Labels::of(body.bytes());
        ctr.add(prediction.ctr, click, group);
        ctcvr.add(prediction.ctcvr, click && conversion, group);
        if click {
            cvr.add(prediction.cvr, conversion, group);
            evaluation.conversions += u64::from(conversion);
        }
        Ok(())
    })?;
    (evaluation.rows, evaluation.clicks) = (ctr.len() as u64, cvr.len() as u64);
    [evaluation.ctr, evaluation.cvr, evaluation.ctcvr] =
        [ctr, cvr, ctcvr].map(|tally| tally.scores(|group| exposures[group as usize]));
    Ok(evaluation)
}
