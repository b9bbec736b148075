//! Tests whether a field gives a label away.

use hashbrown::HashMap;

use super::feature_kinds::{GuessedKind, number};
use super::sample::SampleColumn;
use crate::model::MetricAccumulator;
use crate::types::RngKey;

/// With fewer rows than this in either class, a field is not tested.
const MIN_CLASS_ROWS: usize = 10;
/// A single field with a higher AUC than this leaks the label, and one with more than [`SUSPECT_AUC`] may.
const LEAK_AUC: f64 = 0.97;
const SUSPECT_AUC: f64 = 0.8;
/// With fewer rows than this, a field's unusual values prove nothing.
const MIN_UNUSUAL_ROWS: usize = 12;

/// What the sample says of a field and a label. The later is the more likely to be a leak.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LeakSign {
    Clear,
    /// The sample is too small to tell, or the field tells more of the label than features usually do.
    Suspect,
    Leaks,
}

impl LeakSign {
    /// A field leaks if the rates of its values in half of the rows rank the other half too well, or if some of its
    /// values all but prove the label. Rare values count as one, so merely being present can be the leak.
    pub fn of(column: &SampleColumn, kind: GuessedKind, rows: &[(usize, bool)]) -> Self {
        let positives = rows.iter().filter(|(_, label)| *label).count();
        if positives < MIN_CLASS_ROWS || rows.len() - positives < MIN_CLASS_ROWS {
            return Self::Suspect;
        }
        let mut counts = vec![0; column.values.len()];
        rows.iter().for_each(|(row, _)| counts[column.rows[*row] as usize] += 1);
        let bucket = |row: usize| match (column.rows[row] as usize, kind) {
            (0, _) => i64::MIN,
            (code, GuessedKind::Number) => number(&column.values[code])
                .map_or(0, |x| (4.0 * (1e3 * x.abs()).ln_1p()).copysign(x).ceil() as i64),
            (code, _) if counts[code] < 3 => 0,
            (code, _) => code as i64,
        };
        let mut halves = [HashMap::new(), HashMap::new()];
        let prior = positives as f64 / rows.len() as f64;
        let half = |row: usize| RngKey::seeded(row as u64).below(2) as usize;
        for (row, label) in rows {
            let (hits, trials): &mut (f64, f64) = halves[half(*row)].entry(bucket(*row)).or_default();
            *hits += f64::from(*label);
            *trials += 1.0;
        }
        let mut accumulator = MetricAccumulator::default();
        let mut proven = [0, 0];
        for (row, label) in rows {
            let (hits, trials) = halves[1 - half(*row)].get(&bucket(*row)).copied().unwrap_or_default();
            accumulator.add(((hits + prior) / (trials + 1.0)) as f32, *label, None);
            proven[usize::from(*label)] += usize::from(trials >= 5.0 && hits == trials);
        }
        let proves =
            prior < 0.5 && proven[1] >= MIN_CLASS_ROWS.max(positives / 5) && 50 * proven[0] <= proven[1];
        let auc = accumulator.finish(|_| 1.0).auc.unwrap_or(0.5);

        // A field like a follow or a refund has its usual value in nearly all rows, and another only with the label.
        let usual = (0..counts.len()).max_by_key(|code| counts[*code]).unwrap_or(0) as u32;
        let unusual = rows.iter().filter(|(row, _)| column.rows[*row] != usual);
        let count = unusual.clone().count();
        let exceptions = unusual.filter(|(_, label)| !label).count();
        let expected = count as f64 * (1.0 - prior);
        let rules_out = halves[0].iter().any(|(bucket, (hits, trials))| {
            hits + halves[1].get(bucket).map_or(0.0, |(hits, _)| *hits) == 0.0
                && trials * prior >= MIN_UNUSUAL_ROWS as f64
        });
        match () {
            () if proves
                || auc > LEAK_AUC
                || (expected >= MIN_UNUSUAL_ROWS as f64 && 50.0 * exceptions as f64 <= expected) =>
            {
                Self::Leaks
            }
            () if auc > SUSPECT_AUC
                || rules_out
                || count < MIN_UNUSUAL_ROWS
                || 3.0 * exceptions as f64 <= expected =>
            {
                Self::Suspect
            }
            () => Self::Clear,
        }
    }
}
