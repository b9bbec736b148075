//! Names the likely cause when next to nothing is joined.

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::config::JoinSettings;
use crate::types::{
    Event, EventCounts, EventTime, FieldReader, PerStream, Span, Stream, StreamCounts, describe_key,
};

/// How many of the first exposures, and of the first events of each other stream, have their keys sampled.
const SAMPLED_EXPOSURES: usize = 20_000;
const SAMPLED_OUTCOMES: usize = 2000;

/// Keys, each with the time at which it was first seen.
type FirstSeenKeys = HashMap<Vec<u8>, EventTime>;

/// The first keys of a stream of clicks or conversions, and the same kind of key of the first exposures.
#[derive(Default, Serialize, Deserialize)]
pub struct KeySample {
    exposures: FirstSeenKeys,
    own: FirstSeenKeys,
}

impl KeySample {
    /// The samples of two workers together.
    pub fn merged(mut self, other: Self) -> Self {
        self.exposures.extend(other.exposures);
        self.own.extend(other.own);
        self
    }

    /// Warns that few of the stream's events were joined, and says what the sample suggests as the cause.
    pub fn warn(&self, stream: Stream, counts: &EventCounts, settings: &JoinSettings) {
        let StreamCounts { read, used, orphan, .. } = counts[stream];
        let joined = if used == 0 { "none".into() } else { format!("only {used}") };
        let cause = likely_cause(stream, self, settings);
        tracing::warn!(
            "{joined} of {read} {} were joined, and {orphan} are orphans: {cause}",
            stream.plural()
        );
    }
}

/// Samples the keys at the start of a run, in case the streams turn out not to join.
#[derive(Default)]
pub struct JoinDiagnostics {
    /// The entry of the exposures stays empty: their keys are in the sample of each other stream.
    samples: PerStream<KeySample>,
    sampled: PerStream<usize>,
    reported: PerStream<bool>,
}

impl JoinDiagnostics {
    #[inline]
    pub fn record(&mut self, event: &Event) {
        let is_exposure = event.stream == Stream::Exposure;
        if self.sampled[event.stream] >= if is_exposure { SAMPLED_EXPOSURES } else { SAMPLED_OUTCOMES } {
            return;
        }
        self.sampled[event.stream] += 1;
        for (stream, sample) in self.samples.iter_mut().filter(|(stream, _)| *stream != Stream::Exposure) {
            let key = event.body.part(stream.key());
            if !key.is_empty() && (is_exposure || stream == event.stream) {
                let keys = if is_exposure { &mut sample.exposures } else { &mut sample.own };
                keys.entry(key.to_vec()).or_insert(event.time);
            }
        }
    }

    /// Takes out the samples of the streams that have `many` orphans and joined under one in a hundred, each only
    /// once. `counts` are those of all workers.
    pub fn take_unjoined(&mut self, counts: &EventCounts, many: u64) -> Vec<(Stream, KeySample)> {
        let mut unjoined = Vec::new();
        for stream in Stream::ALL {
            let StreamCounts { used, orphan, .. } = counts[stream];
            // If no clicks are joined, conversions cannot be either, and a second warning would mislead.
            let explained = stream.is_conversion() && self.reported[Stream::Click];
            if orphan >= many
                && used * 100 < orphan
                && !explained
                && !std::mem::replace(&mut self.reported[stream], true)
            {
                unjoined.push((stream, std::mem::take(&mut self.samples[stream])));
            }
        }
        unjoined
    }
}

fn likely_cause(
    stream: Stream,
    KeySample { exposures, own }: &KeySample,
    join_settings: &JoinSettings,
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
    let size = Span(delay.abs() / 1000 * 1000);
    let side = if delay < 0 { "before" } else { "after" };
    // Time zones differ by whole half hours, and the shortest true delays are near zero. So an offset shows in those.
    let half_hour = Span::seconds(1800).0;
    let shortest = delays[delays.len() / 10].0;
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
        _ if stream.is_conversion() => "those exposures were not clicked; check the clicks".into(),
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
    let normalizers: [(&str, IdNormalizer); 4] = [
        ("letter case", |id| id.to_lowercase()),
        ("leading zeros", |id| id.trim_start_matches('0').into()),
        ("punctuation", |id| id.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")),
        ("a prefix or suffix", |id| {
            id.trim_matches(|c: char| !c.is_ascii_digit()).trim_start_matches('0').into()
        }),
    ];
    for (difference, bare) in normalizers {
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
            let ours = describe_key(ours);
            let theirs = describe_key(theirs);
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
