//! Results on stdout, as text or JSON.

use std::io::Write;

use indicatif::HumanCount;
use serde_json::{Map, Value};

use super::terminal::Terminal;
use crate::eval::report::table;
use crate::types::{EventCounts, IoContext, Result, Stream, StreamCounts};

impl Terminal {
    pub fn print(&self, json: impl serde::Serialize, text: &str) -> Result<()> {
        if let Some(host) = &self.host {
            *host.result.lock().unwrap_or_else(std::sync::PoisonError::into_inner) = serde_json::json!(json);
            return Ok(());
        }
        let json = || serde_json::to_string(&json).map_err(std::io::Error::from);
        let output = if self.json { json() } else { Ok(text.trim_end().to_owned()) };
        output.and_then(|output| writeln!(std::io::stdout(), "{output}")).context("write to stdout")
    }
}

/// The summary that `train`, `replay`, `join` and `inspect` share.
pub struct RunSummary<'a> {
    pub counts: &'a EventCounts,
    /// The name of each goal, and the counts of its join.
    pub goals: &'a [(String, EventCounts)],
    pub steps: u64,
    pub skipped_steps: u64,
}

impl RunSummary<'_> {
    pub fn json(&self) -> Map<String, Value> {
        self.counts.json(self.goals, self.steps, self.skipped_steps)
    }

    /// The summary as a table. `used` is the heading for the trained exposures and joined events.
    pub fn text(&self, used: &str) -> String {
        let streams = Stream::ALL.map(|stream| (stream.plural().to_owned(), self.counts[stream]));
        let goals =
            self.goals.iter().map(|(name, counts)| (format!("goal {name}"), counts[Stream::Conversion]));
        let row = |(name, counts): (String, StreamCounts)| {
            let figures = [
                counts.read,
                counts.used,
                counts.duplicate,
                counts.orphan,
                counts.rejected,
                counts.pending,
                counts.late,
                counts.skipped,
            ];
            [name].into_iter().chain(figures.map(|count| HumanCount(count).to_string())).collect()
        };
        let mut text = table(
            ["", "read", used, "duplicate", "orphan", "rejected", "pending", "late", "skipped"],
            streams.into_iter().chain(goals).map(row),
        );
        if self.steps + self.skipped_steps > 0 {
            let skipped = if self.skipped_steps > 0 {
                format!(" ({} more skipped as not finite)", self.skipped_steps)
            } else {
                String::new()
            };
            text += &format!(
                "\n{} steps{skipped}, with {} conversions that came after their window.\n",
                HumanCount(self.steps),
                HumanCount(self.counts.total(|counts| counts.corrections))
            );
        }
        let StreamCounts { censored, unlabelled, .. } = self.counts[Stream::Exposure];
        if censored + unlabelled > 0 {
            text += &format!(
                "{} of the rejected exposures were censored, and {} of the trained ones had no conversion label.\n",
                HumanCount(censored),
                HumanCount(unlabelled)
            );
        }
        if let undone @ 1.. = self.counts[Stream::Conversion].undone {
            text += &format!("{} of the joined conversions were refunds.\n", HumanCount(undone));
        }
        if let lost @ 1.. = self.counts.total(|counts| counts.lost) {
            text += &format!("{} records were removed from Kafka before they were read.\n", HumanCount(lost));
        }
        if self.counts[Stream::Exposure].pending > 0 {
            text += &format!(
                "{} exposures wait in the checkpoint for the next run; --flush trains them.\n",
                HumanCount(self.counts[Stream::Exposure].pending)
            );
        }
        text
    }
}
