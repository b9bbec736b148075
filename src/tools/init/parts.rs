//! Splits the sampled logs into a part for each stream that they hold.

use super::kinds;
use super::log::SampledLog;
use super::options::InitOptions;
use crate::types::{Error, Result, Stream};

/// Splits the logs that have several kinds of event. Returns the parts, and further kinds that may be the exposures.
pub fn split(logs: Vec<SampledLog>, options: &InitOptions<'_>) -> Result<(Vec<SampledLog>, Vec<SampledLog>)> {
    let sources: Vec<_> = logs.iter().map(|log| (log.stream, log.name.clone())).collect();
    let has_log = |stream: Stream| sources.iter().any(|(own, _)| *own == Some(stream));
    let is_selected = |stream: Stream| options.has(Some(stream), "where") && !options.denies(stream);
    let (mut parts, mut others) = (Vec::new(), Vec::new());
    for mut log in logs {
        let earlier = parts.len();
        for stream in Stream::ALL.into_iter().filter(|stream| is_selected(*stream) && !has_log(*stream)) {
            let part = SampledLog { stream: Some(stream), ..log.with_events(log.events.clone()) };
            parts.extend(Some(part.with_given(options)?).filter(|part| part.sample.rows > 0));
        }
        let is_shared = sources.iter().filter(|(_, name)| *name == log.name).count() > 1;
        let is_mixed = log.stream.is_none() || is_shared || !Stream::ALL.into_iter().all(has_log);
        let is_wanted = |stream: Stream| {
            !options.has(Some(stream), "where")
                && (log.stream.is_none_or(|own| own == stream)
                    || (!log.stream_is_explicit && !has_log(stream)))
        };
        let has_own = |kinds: &kinds::EventKinds| {
            log.stream.is_none_or(|own| {
                own == Stream::Exposure || kinds.named.iter().any(|part| part.stream == Some(own))
            })
        };
        match kinds::split(&log, is_mixed).filter(has_own).filter(|_| !log.stream.is_some_and(is_selected)) {
            Some(kinds) => {
                parts.extend(kinds.named.into_iter().filter(|part| part.stream.is_some_and(is_wanted)));
                others.extend(kinds.others.into_iter().filter(|_| is_wanted(Stream::Exposure)));
            }
            None if log.stream.is_none() && parts.len() > earlier => {}
            None => {
                log.stream = log.stream.or_else(|| kinds::only_stream(&log));
                parts.push(log);
            }
        }
    }
    let has_events =
        |stream: &Stream| parts.iter().any(|part| part.stream == Some(*stream) && part.sample.rows > 0);
    match Stream::ALL.into_iter().find(|stream| is_selected(*stream) && !has_events(stream)) {
        Some(stream) => {
            Err(Error::Settings(format!("--set {}.where: it selects no event of the sample", stream.name())))
        }
        None => Ok((parts, others)),
    }
}
