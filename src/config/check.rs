//! Rules that the settings' types do not express.

use std::fmt::Display;
use std::ops::RangeInclusive;

use super::learning::Backend;
use super::sections::{InputFormat, ReadOptions};
use super::units::DeviceSetting;
use super::{Edition, Settings};
use crate::types::{Span, Stream};

const MAX_GOALS: usize = 8;

const NEEDS_TIME: &str = "name the field that holds the event's time, like time = \"ts\"";
pub(super) const NEEDS_KEY: &str =
    "name the fields that it shares with its exposure, like key = [\"user_id\", \"item_id\"]";

/// What the settings are about to be used for, which decides what must be set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SettingsPurpose {
    /// Train from Kafka.
    Train,
    /// Train from three logs.
    Replay,
    /// Join or produce three logs, with no model.
    Join,
    /// Train from joined rows.
    ReplayJoined,
    /// Read a checkpoint.
    Score,
    /// Sample events of which nothing is known yet.
    Sample,
}

/// A setting that is wrong, with what to do about it.
pub struct InvalidSetting {
    pub key: String,
    pub message: String,
}

pub(super) type CheckResult = Result<(), InvalidSetting>;

pub(super) fn require(holds: bool, key: impl Display, message: impl Display) -> CheckResult {
    if holds { Ok(()) } else { Err(InvalidSetting { key: key.to_string(), message: message.to_string() }) }
}

pub(super) fn within<T: PartialOrd + Display>(
    key: impl Display,
    value: T,
    range: RangeInclusive<T>,
) -> CheckResult {
    require(
        range.contains(&value),
        key,
        format_args!("{value} is not between {} and {}", range.start(), range.end()),
    )
}

impl Settings {
    pub(super) fn check(&self, purpose: SettingsPurpose) -> CheckResult {
        if !matches!(
            purpose,
            SettingsPurpose::ReplayJoined | SettingsPurpose::Score | SettingsPurpose::Sample
        ) {
            self.check_join(purpose)?;
        }
        if !matches!(purpose, SettingsPurpose::Join | SettingsPurpose::Sample) {
            require(!self.features.is_empty(), "features", "name at least one, like item_id = \"id\"")?;
        }
        let can_exclude = purpose != SettingsPurpose::ReplayJoined || self.joined.time.is_some();
        require(
            self.join.exclude.is_empty() || can_exclude,
            "join.exclude",
            "needs joined.time, the field that holds each row's time",
        )?;
        self.check_labels(purpose)?;
        check_read_options("joined", &self.joined.read_options())?;
        let is_http = |url: &String| url.starts_with("http://") || url.starts_with("https://");
        let message = "write it like \"https://registry.example.com:8081\"";
        require(self.registry.url.iter().all(is_http), "registry.url", message)?;
        self.check_features(purpose)?;
        self.check_tables(purpose)?;
        self.check_goals(purpose)?;
        self.check_ranges()
    }

    fn check_join(&self, purpose: SettingsPurpose) -> CheckResult {
        let section =
            |(_, origin): (Stream, Stream)| (origin.name(), origin.read_options(self), origin.topics(self));
        let sections: Vec<_> = Stream::all_read(self).map(section).collect();
        for (at, (name, options, topics)) in sections.iter().enumerate() {
            require(options.time.is_some(), format_args!("{name}.time"), NEEDS_TIME)?;
            check_read_options(name, options)?;
            require(!topics.is_empty(), format_args!("{name}.topic"), "name at least one")?;
            for (place, topic) in topics.iter().enumerate() {
                check_topic(format_args!("{name}.topic"), topic)?;
                require(
                    !topics[..place].contains(topic),
                    format_args!("{name}.topic"),
                    "lists a topic twice",
                )?;
                let message = "is also read for events; choose a topic of its own";
                require(self.rejected.topic.as_ref() != Some(topic), "rejected.topic", message)?;
                let sharing = sections[..at].iter().filter(|other| other.2.contains(topic));
                for (_, other, _) in sharing.filter(|_| purpose == SettingsPurpose::Train) {
                    self.check_shared_topic(name, options, other)?;
                }
            }
        }
        for (stream, _) in Stream::all_read(self).filter(|(stream, _)| *stream != Stream::Exposure) {
            let name = stream.name();
            let key = stream.key_fields(self);
            require(!key.is_empty(), format_args!("{name}.key"), NEEDS_KEY)?;
        }
        require(self.train.epochs == 1, "train.epochs", "more than one epoch needs `replay --joined`")
    }

    fn check_goals(&self, purpose: SettingsPurpose) -> CheckResult {
        require(self.goals.len() <= MAX_GOALS, "goals", format_args!("there may be at most {MAX_GOALS}"))?;
        let kinds = self.conversion_kinds();
        let added = self.added_by_join();
        let message = "needs conversions, but joined.conversion is empty";
        require(
            self.has_conversions() || self.further_outputs().is_empty(),
            if self.goals.is_empty() { "joined.value" } else { "goals" },
            message,
        )?;
        for kind in &kinds {
            let is_apart = kind.undo.is_empty() || *kind.undo != kind.options.only;
            let message = "selects the same events as `where`, so none would be an order";
            require(is_apart, format_args!("{}.undo", kind.section), message)?;
        }
        for kind in &kinds[1..] {
            let section = &kind.section;
            check_name(section, kind.name())?;
            let is_own = added.iter().filter(|field| **field == kind.joined_label).count() == 1;
            require(
                is_own,
                section,
                format_args!("its label `{}` has another meaning; choose another name", kind.joined_label),
            )?;
            check_read_options(section, &kind.options)?;
            kind.topics.iter().try_for_each(|topic| check_topic(format_args!("{section}.topic"), topic))?;
            if matches!(purpose, SettingsPurpose::Train | SettingsPurpose::Replay | SettingsPurpose::Join) {
                require(kind.options.time.is_some(), format_args!("{section}.time"), NEEDS_TIME)?;
                require(!kind.key.is_empty(), format_args!("{section}.key"), NEEDS_KEY)?;
            }
        }
        Ok(())
    }

    fn check_shared_topic(&self, name: &str, one: &ReadOptions, other: &ReadOptions) -> CheckResult {
        let message = "another kind of event has the same topic; tell them apart with `where`";
        require(one.only != other.only, format_args!("{name}.topic"), message)?;
        let ours = one.schema.is_none() && matches!(one.format, InputFormat::Avro | InputFormat::Protobuf);
        let alike =
            (&one.schema, &one.message, one.framing) == (&other.schema, &other.message, other.framing);
        let message =
            "kinds that share a topic need registry.url, or the same `schema`, `message` and `framing`";
        require(self.registry.url.is_some() || (alike && !ours), format_args!("{name}.schema"), message)
    }

    fn check_labels(&self, purpose: SettingsPurpose) -> CheckResult {
        let (click, conversion) = (&self.joined.click, &self.joined.conversion);
        require(
            !click.is_empty() || !conversion.is_empty(),
            "joined.conversion",
            "the rows need at least one label",
        )?;
        require(click != conversion, "joined.conversion", "is the same field as joined.click")?;
        let labels = [
            ("joined.click", click, self.has_exposures()),
            ("joined.conversion", conversion, self.has_conversions()),
        ];
        labels.into_iter().try_for_each(|(key, field, is_learned)| {
            let message = "is empty, but the settings describe streams that have this label; remove [exposure], [click] and [conversion]";
            require(purpose != SettingsPurpose::ReplayJoined || !field.is_empty() || !is_learned, key, message)
        })
    }

    fn check_ranges(&self) -> CheckResult {
        let Self { model, train, .. } = self;
        within("edition", self.edition.0, 1..=Edition::LATEST.0)?;
        within("model.cvr_gradient", model.cvr_gradient, 0.0..=1.0)?;
        within("model.dim", model.dim, 1..=1024)?;
        require(model.hidden.len() <= 16, "model.hidden", "has more than 16 layers")?;
        model.hidden.iter().try_for_each(|width| within("model.hidden", *width, 1..=8192))?;
        let inputs: usize = self.features.values().map(|feature| self.dim_of(feature)).sum();
        require(inputs <= 65_536, "features", "their embeddings are wider than 65,536 in all")?;
        within("model.floor", model.floor, 0.0..=1.0)?;
        within("model.share", model.share, 0.0..=1.0)?;
        within("model.eta", model.eta, 0.0..=1.0)?;
        within("model.lambda", model.lambda, 1.0..=1e9)?;
        within("model.imputation_l2", model.imputation_l2, 0.0..=1.0)?;
        within("train.batch", train.batch, 1..=262_144)?;
        within("train.negatives", train.negatives, 0.001..=1.0)?;
        require(
            train.negatives == 1.0 || !self.has_counters(),
            "train.negatives",
            "counters need every exposure; leave it at 1, or remove them",
        )?;
        within("train.epochs", train.epochs, 1..=100_000)?;
        within("train.learning_rate", train.learning_rate, 0.0..=10.0)?;
        within("train.embedding_learning_rate", train.embedding_rate(), 0.0..=10.0)?;
        within("train.averaging", train.averaging, 0.0..=1.0)?;
        within("train.threads", train.threads.unwrap_or(1), 1..=1024)?;
        let on_gpu = matches!(train.device, DeviceSetting::Cuda(_) | DeviceSetting::Metal);
        require(
            !(on_gpu && train.backend == Backend::Fused),
            "train.backend",
            "`fused` runs on the CPU only",
        )?;
        within("embedding.admit", self.embedding.admit, 1..=1_000_000)?;
        within("checkpoint.keep", self.checkpoint.keep, 1..=1_000_000)?;
        within("gate.max_change", self.gate.max_change, 1.0..=1e9)?;
        within("gate.max_loss", self.gate.max_loss, 0.0..=1.0)?;
        within("gate.max_unseen", self.gate.max_unseen, 0.0..=1.0)?;
        require(self.join.exclude.len() <= 1000, "join.exclude", "has more than 1000 periods")?;
        require(
            self.join.exclude.iter().all(|period| period.from < period.until),
            "join.exclude",
            "`from` must be before `until`",
        )?;
        let spans = [
            ("train.max_wait", train.max_wait),
            ("model.memory", Some(model.memory)),
            ("embedding.ttl", self.embedding.ttl),
            ("checkpoint.every", Some(self.checkpoint.every)),
        ];
        spans
            .iter()
            .try_for_each(|(key, span)| require(*span != Some(Span::ZERO), key, "must be above zero"))?;
        match &self.rejected.topic {
            Some(topic) => check_topic("rejected.topic", topic),
            None => Ok(()),
        }
    }
}

pub(super) fn check_read_options(section: &str, options: &ReadOptions) -> CheckResult {
    let message = "names the columns of CSV or TSV, but `format` is \"json\"";
    require(
        options.columns.is_empty() || options.format != InputFormat::Json,
        format_args!("{section}.columns"),
        message,
    )?;
    let is_known = |name: &String| encoding_rs::Encoding::for_label_no_replacement(name.as_bytes()).is_some();
    let message = "write it like \"utf-8\", \"windows-1252\", \"gbk\" or \"shift_jis\"";
    require(options.encoding.iter().all(is_known), format_args!("{section}.encoding"), message)?;
    let targets: std::collections::BTreeSet<_> = options.rename.values().collect();
    let message = "gives two fields the same name";
    require(targets.len() == options.rename.len(), format_args!("{section}.rename"), message)
}

pub(super) fn check_topic(key: impl Display, topic: &str) -> CheckResult {
    let legal = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let message = "a topic's name has 1 to 249 letters, digits, dots, underscores and hyphens";
    require((1..=249).contains(&topic.len()) && topic.chars().all(legal), key, message)
}

/// Checks the name of a goal or a table, which becomes part of keys, fields and directories.
pub(super) fn check_name(key: impl Display, name: &str) -> CheckResult {
    let is_legal =
        (1..=64).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    require(is_legal, key, "a name has 1 to 64 letters, digits, underscores and hyphens")
}
