//! Decides which checkpoints are pruned.

use std::collections::BTreeSet;

use super::catalog::CatalogEntry;
use crate::config::CheckpointSettings;

/// The checkpoints that no rule keeps, of `entries`, which are newest first.
///
/// Hours and days are counted on the wall clock from the directory's first checkpoint, so a short run keeps only `keep`.
pub fn prunable<'a>(entries: &'a [CatalogEntry], settings: &CheckpointSettings) -> Vec<&'a CatalogEntry> {
    let age = |entry: &CatalogEntry| {
        entry.info.as_ref().map(|info| (info.written_at - info.first_written_at).as_seconds())
    };
    let newest_age = entries.first().and_then(age).unwrap_or(0.0);
    let servable = || entries.iter().filter(|entry| entry.is_servable());
    let mut kept: BTreeSet<u64> =
        entries.iter().take(settings.keep).chain(servable().take(1)).map(|entry| entry.number).collect();
    for (length, count) in [(3600.0, settings.hourly), (86_400.0, settings.daily)] {
        let mut covered = BTreeSet::new();
        for entry in servable() {
            let period = (age(entry).unwrap_or(0.0) / length) as i64;
            if (newest_age / length) as i64 - period < i64::from(count) && covered.insert(period) {
                kept.insert(entry.number);
            }
        }
    }
    entries.iter().filter(|entry| !entry.pinned && !kept.contains(&entry.number)).collect()
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::state::checkpoint::verdict::{CheckpointInfo, GateReason};
    use crate::types::{EventTime, Span};

    /// Writes a checkpoint every ten minutes, prunes after each, and returns the numbers that are left.
    fn kept_after(count: u64, is_healthy: impl Fn(u64) -> bool, pinned: u64) -> Vec<u64> {
        let mut entries = Vec::new();
        let settings = CheckpointSettings { hourly: 3, daily: 2, ..CheckpointSettings::default() };
        for number in 0..count {
            let reason =
                (!is_healthy(number)).then(|| GateReason { signal: String::new(), text: String::new() });
            let written_at = EventTime(0) + Span::seconds(600 * number as i64);
            let info = CheckpointInfo {
                written_at,
                first_written_at: EventTime(0),
                reasons: reason.into_iter().collect(),
                ..CheckpointInfo::default()
            };
            entries.insert(
                0,
                CatalogEntry {
                    number,
                    info: Some(info),
                    pinned: number == pinned,
                    ..CatalogEntry::default()
                },
            );
            let pruned: Vec<_> = prunable(&entries, &settings).iter().map(|entry| entry.number).collect();
            entries.retain(|entry| !pruned.contains(&entry.number));
        }
        entries.iter().rev().map(|entry| entry.number).collect()
    }

    #[test]
    fn the_newest_the_pinned_and_the_last_of_each_recent_hour_and_day_are_kept() {
        assert_eq!(kept_after(5, |_| true, 99), [2, 3, 4]);
        assert_eq!(kept_after(324, |_| true, 7), [7, 287, 311, 317, 321, 322, 323]);
    }

    #[test]
    fn the_last_healthy_checkpoint_is_kept_however_old_it_is() {
        assert_eq!(kept_after(1000, |number| number < 4, 9999), [3, 997, 998, 999]);
    }
}
