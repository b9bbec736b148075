//! Joins the samples with the guessed settings.

use super::JoinRate;
use super::log::Log;
use super::sample::Sample;
use super::times::Timing;
use crate::config::{Format, Purpose, Settings};
use crate::ingest::files::LogFiles;
use crate::ingest::{Bounds, Keep, Rejects};
use crate::train::{Control, label};
use crate::types::{Doing, Result, Span, Stream, StreamCounts};

pub struct Trial {
    pub rates: JoinRate,
    /// The exposures, with their labels.
    pub rows: Sample,
    pub rejections: Vec<String>,
}

/// `timing` is that of the first log.
pub fn run(logs: &[(Stream, Log)], timing: &Timing, toml: &str, control: &Control<'_>) -> Result<Trial> {
    let mut settings = Settings::parse("the guessed settings", toml, &[], Purpose::Join)?;
    // The samples are JSON in UTF-8, whatever they came from.
    (settings.click.format, settings.click.encoding) = (Format::Json, None);
    (settings.conversion.format, settings.conversion.encoding) = (Format::Json, None);
    if settings.has_exposures() {
        (settings.exposure.format, settings.exposure.encoding) = (Format::Json, None);
    }
    let (scratch, mut paths) =
        (tempfile::tempdir().doing("create a temporary directory")?, [const { Vec::new() }; 3]);
    for (stream, log) in logs {
        let path = scratch.path().join(format!("sampled-{}", stream.plural()));
        std::fs::write(&path, log.events.join("\n")).at("write", &path)?;
        paths[*stream as usize].push(path);
    }
    let (from, last) = timing.span();
    let bounds = if logs[0].1.is_whole() { Bounds::ALL } else { Bounds { from, until: last + Span(1) } };
    let files = LogFiles { paths: &paths, bounds, keep: [Keep::Cleaned, Keep::Nothing, Keep::Nothing] };
    let mut rejects = Rejects::unlogged();
    let files = files.read(&settings, scratch.path(), &mut rejects, &|share| control.reading(share))?;
    let mut rows = Vec::new();
    let counts = label(&settings, files, scratch.path(), control, |row| {
        let mut json = Vec::new();
        row.write(&mut json);
        rows.push(String::from_utf8_lossy(&json).into_owned());
        Ok(())
    })?;
    let rate = |counts: StreamCounts| {
        (counts.read > counts.duplicate).then(|| counts.used as f64 / (counts.read - counts.duplicate) as f64)
    };
    let rates = JoinRate {
        clicks: rate(counts.clicks).filter(|_| settings.has_exposures()),
        conversions: rate(counts.conversions),
    };
    Ok(Trial { rates, rows: Sample::of(&rows), rejections: rejects.summary() })
}
