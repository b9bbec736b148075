//! Rules that the settings' types do not express.

use std::fmt::Display;
use std::ops::RangeInclusive;

use super::{Backend, Device, Format, Kind, Reading, Settings};
use crate::time::Span;

/// What the settings are about to be used for, which decides what must be set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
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
}

pub struct Fault {
    pub key: String,
    pub message: String,
}

type Checked = Result<(), Fault>;

fn require(holds: bool, key: impl Display, message: impl Display) -> Checked {
    if holds { Ok(()) } else { Err(Fault { key: key.to_string(), message: message.to_string() }) }
}

fn within<T: PartialOrd + Display>(key: impl Display, value: T, range: RangeInclusive<T>) -> Checked {
    require(
        range.contains(&value),
        key,
        format_args!("{value} is not between {} and {}", range.start(), range.end()),
    )
}

impl Settings {
    pub(super) fn check(&self, purpose: Purpose) -> Checked {
        if matches!(purpose, Purpose::Train | Purpose::Replay | Purpose::Join) {
            self.check_join(purpose)?;
        }
        if purpose != Purpose::Join {
            require(!self.features.is_empty(), "features", "name at least one, like item_id = \"id\"")?;
        }
        check_reading("joined", &self.joined.reading())?;
        self.check_features()?;
        self.check_ranges()
    }

    fn check_join(&self, purpose: Purpose) -> Checked {
        let sections = [
            ("exposure", self.exposure.reading(), &self.exposure.topic),
            ("click", self.click.reading(), &self.click.topic),
            ("conversion", self.conversion.reading(), &self.conversion.topic),
        ];
        for (at, (name, reading, topic)) in sections.iter().enumerate() {
            let message = "name the field that holds the event's time, like time = \"ts\"";
            require(reading.time.is_some(), format_args!("{name}.time"), message)?;
            check_reading(name, reading)?;
            check_topic(format_args!("{name}.topic"), topic)?;
            let message = "is also read for events; choose a topic of its own";
            require(self.rejected.topic.as_ref() != Some(topic), "rejected.topic", message)?;
            if purpose == Purpose::Train {
                let twin =
                    sections[..at].iter().any(|other| other.2 == *topic && other.1.only == reading.only);
                let message = "another kind of event has the same topic; tell them apart with `where`";
                require(!twin, format_args!("{name}.topic"), message)?;
            }
        }
        for (name, key) in [("click", &self.click.key), ("conversion", &self.conversion.key)] {
            let message =
                "name the fields that it shares with its exposure, like key = [\"user_id\", \"item_id\"]";
            require(!key.0.is_empty(), format_args!("{name}.key"), message)?;
        }
        require(self.train.epochs == 1, "train.epochs", "more than one epoch needs `replay --joined`")
    }

    fn check_features(&self) -> Checked {
        let labels = [&self.joined.click, &self.joined.conversion, "click_time", "conversion_time"];
        require(labels[0] != labels[1], "joined.conversion", "is the same field as joined.click")?;
        for (name, feature) in &self.features {
            let key = format!("features.{name}");
            let message = format_args!("`{name}` is a label, and would give the answer away; remove it");
            require(!labels.contains(&name.as_str()), &key, message)?;
            require(!name.is_empty() && !name.contains('\0'), &key, "is not a usable field name")?;
            within(format_args!("{key}.dim"), feature.dim.unwrap_or(1), 1..=1024)?;
            let fits = feature.separator.is_none() || feature.kind == Kind::Ids;
            require(fits, format_args!("{key}.separator"), "applies only to kind \"ids\"")?;
        }
        Ok(())
    }

    fn check_ranges(&self) -> Checked {
        let Self { model, train, .. } = self;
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
        within("train.epochs", train.epochs, 1..=100_000)?;
        within("train.learning_rate", train.learning_rate, 0.0..=10.0)?;
        within("train.embedding_learning_rate", train.embedding_rate(), 0.0..=10.0)?;
        within("train.averaging", train.averaging, 0.0..=1.0)?;
        within("train.threads", train.threads.unwrap_or(1), 1..=1024)?;
        let on_gpu = matches!(train.device, Device::Cuda(_) | Device::Metal);
        require(
            !(on_gpu && train.backend == Backend::Fused),
            "train.backend",
            "`fused` runs on the CPU only",
        )?;
        within("embedding.admit", self.embedding.admit, 1..=1_000_000)?;
        within("checkpoint.keep", self.checkpoint.keep, 1..=1_000_000)?;
        let spans = [
            ("train.max_wait", train.max_wait),
            ("embedding.ttl", self.embedding.ttl),
            ("checkpoint.every", Some(self.checkpoint.every)),
        ];
        spans
            .iter()
            .try_for_each(|(key, span)| require(*span != Some(Span::ZERO), key, "must be above zero"))?;
        self.rejected.topic.iter().try_for_each(|topic| check_topic("rejected.topic", topic))
    }
}

fn check_reading(section: &str, reading: &Reading) -> Checked {
    let message = "names the columns of CSV or TSV, but `format` is \"json\"";
    require(
        reading.columns.is_empty() || reading.format != Format::Json,
        format_args!("{section}.columns"),
        message,
    )?;
    let targets: std::collections::BTreeSet<_> = reading.rename.values().collect();
    let message = "gives two fields the same name";
    require(targets.len() == reading.rename.len(), format_args!("{section}.rename"), message)
}

fn check_topic(key: impl Display, topic: &str) -> Checked {
    let legal = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let message = "a topic's name has 1 to 249 letters, digits, dots, underscores and hyphens";
    require((1..=249).contains(&topic.len()) && topic.chars().all(legal), key, message)
}
