//! Names the likely cause when next to nothing is joined.

use hashbrown::HashMap;

use crate::comm::Communicator;
use crate::config::JoinSettings;
use crate::types::{Event, EventCounts, EventTime, FieldReader, Result, Span, Stream, describe_key};

/// The first so many keys of each stream are kept as evidence.
const SAMPLE_SIZE: [usize; 3] = [20_000, 2000, 2000];

type FirstSeenKeys = HashMap<Vec<u8>, EventTime>;

/// The first keys of each stream, each with its time. For conversions, exposures are keyed a second time.
#[derive(Default)]
pub struct JoinDiagnostics {
    /// For clicks and for conversions: the exposures' keys, and their own.
    keys: [[FirstSeenKeys; 2]; 2],
    sampled: [usize; 3],
    warned: [bool; 2],
}

impl JoinDiagnostics {
    #[inline]
    pub fn record(&mut self, event: &Event) {
        let stream = event.stream as usize;
        if self.sampled[stream] < SAMPLE_SIZE[stream] {
            self.sampled[stream] += 1;
            for (keys, partner) in self.keys.iter_mut().zip([Stream::Click, Stream::Conversion]) {
                let key = event.body.part(partner.key());
                if !key.is_empty() {
                    keys[stream.min(1)].entry(key.to_vec()).or_insert(event.time);
                }
            }
        }
    }

    /// Warns once of each stream that has `many` orphans and joined under one in a hundred. `counts` are
    /// those of the whole crew.
    pub fn warn_if_unjoined(
        &mut self,
        counts: &EventCounts,
        join_settings: JoinSettings,
        many: u64,
        comm: &Communicator,
    ) -> Result<()> {
        for (at, stream) in [Stream::Click, Stream::Conversion].into_iter().enumerate() {
            let (joined, orphans) = (counts[stream].used, counts[stream].orphan);
            // With no clicks joined, orphaned conversions are no news.
            let explained = stream == Stream::Conversion && self.warned[0];
            if orphans >= many
                && joined * 100 < orphans
                && !explained
                && !std::mem::replace(&mut self.warned[at], true)
            {
                let evidence = comm.all_reduce(std::mem::take(&mut self.keys[at]), |mut all, more| {
                    all.iter_mut().zip(more).for_each(|(all, more)| all.extend(more));
                    all
                })?;
                if !comm.is_root() {
                    continue;
                }
                let cause = likely_cause(stream, &evidence, join_settings);
                let joined = if joined == 0 { "none".into() } else { format!("only {joined}") };
                tracing::warn!(
                    "{joined} of {} {} were joined, and {orphans} are orphans: {cause}",
                    counts[stream].read,
                    stream.plural()
                );
            }
        }
        Ok(())
    }
}

fn likely_cause(
    stream: Stream,
    [exposures, own]: &[FirstSeenKeys; 2],
    join_settings: JoinSettings,
) -> String {
    let name = stream.name();
    let mut delays: Vec<_> =
        own.iter().filter_map(|(key, time)| Some((time.0 - exposures.get(key)?.0, key))).collect();
    delays.sort_unstable();
    let Some(&(delay, key)) = delays.get(delays.len() / 2) else {
        return explain_key_mismatch(name, exposures, own);
    };
    let (setting, reach) = if stream == Stream::Click {
        ("join.window", join_settings.window)
    } else {
        ("join.attribution", join_settings.attribution)
    };
    let (size, side) = (Span(delay.abs() / 1000 * 1000), if delay < 0 { "before" } else { "after" });
    // Zones differ by whole half hours, and the shortest true delays are short.
    let (half_hour, shortest) = (Span::seconds(1800).0, delays[delays.len() / 10].0);
    let offset = (shortest + Span::seconds(10).0).div_euclid(half_hour) * half_hour;
    let is_offset = offset != 0 && offset.abs() <= 48 * half_hour && shortest - offset < Span::seconds(180).0;
    let advice = match size {
        _ if size > Span::seconds(365 * 86_400) => {
            format!("the two logs' time units seem to differ; set {name}.time_format")
        }
        _ if is_offset => format!(
            "that looks like a time zone offset of {}: check {name}.timezone and exposure.timezone, or raise {setting} from {reach}",
            Span(offset.abs())
        ),
        _ if delay < 0 => format!("check {name}.timezone, or raise join.skew"),
        _ if size > reach => format!("the window is too short; raise {setting} from {reach}"),
        _ if stream == Stream::Conversion => "those exposures were not clicked; check the clicks".into(),
        _ => "they may arrive late; raise join.disorder".into(),
    };
    format!(
        "their keys match, and they typically come {size} {side} their exposure, as {} at {} does; {advice}",
        describe_key(key),
        own[key]
    )
}

fn explain_key_mismatch(name: &str, exposures: &FirstSeenKeys, own: &FirstSeenKeys) -> String {
    type IdNormalizer = fn(&str) -> String;
    let likenesses: [(&str, IdNormalizer); 4] = [
        ("letter case", |id| id.to_lowercase()),
        ("leading zeros", |id| id.trim_start_matches('0').into()),
        ("punctuation", |id| id.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")),
        ("a prefix or suffix", |id| {
            id.trim_matches(|c: char| !c.is_ascii_digit()).trim_start_matches('0').into()
        }),
    ];
    for (difference, bare) in likenesses {
        let bare = |key: &[u8]| {
            let mut ids = FieldReader(key);
            std::iter::from_fn(|| (!ids.0.is_empty()).then(|| bare(&String::from_utf8_lossy(ids.id()))))
                .collect::<Vec<_>>()
        };
        let known: HashMap<_, _> = exposures
            .keys()
            .map(|key| (bare(key), key))
            .filter(|(ids, _)| !ids.contains(&String::new()))
            .collect();
        let pairs: Vec<_> = own.keys().filter_map(|key| Some((key, *known.get(&bare(key))?))).collect();
        if let Some((ours, theirs)) = pairs.iter().min().filter(|_| 4 * pairs.len() > own.len()) {
            let (ours, theirs) = (describe_key(ours), describe_key(theirs));
            return format!(
                "their ids differ from the exposures' in {difference}, like {ours} and {theirs}; check {name}.key"
            );
        }
    }
    let first = |keys: &FirstSeenKeys| {
        let first = keys.iter().min_by_key(|(key, time)| (**time, *key));
        first.map_or("none".into(), |(key, time)| format!("{} at {time}", describe_key(key)))
    };
    format!(
        "their keys match no exposure's. The first {name} has {}, and the first exposure {}; check {name}.key, and that \
         the logs cover the same time",
        first(own),
        first(exposures)
    )
}
