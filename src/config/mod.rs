//! Settings: their shape and defaults, how they are loaded, and what is checked before any work.

mod budget;
mod check;
mod check_features;
mod companions;
mod compatible;
mod edition;
mod environment;
mod gate;
mod inputs;
mod learning;
mod load;
mod period;
mod sections;
mod streams;
#[cfg(test)]
mod tests;
mod units;

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::budget::JoinBudget;
pub use self::check::SettingsPurpose;
pub use self::companions::{Companion, ConversionKind, FurtherOutput};
pub use self::edition::Edition;
use self::gate::GateSettings;
pub use self::inputs::{FeatureInput, SourceField};
pub use self::learning::{
    Backend, EmbeddingOptimizer, EmbeddingSettings, EstimatorName, ModelSettings, Precision, TrainSettings,
};
pub use self::load::read_text;
pub use self::period::Period;
use self::sections::{ClickSettings, ConversionSettings, ExposureSettings, GoalSettings, JoinedSettings};
pub use self::sections::{Framing, InputFormat, ReadOptions, TableSettings};
pub use self::units::{ByteSize, DeviceSetting, OneOrMany, ScalarText};
use crate::features::FeatureSettings;
use crate::objects::ObjectUrl;
use crate::types::{Error, Result, Span};

/// The settings of postclick.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Selects the defaults of the model. New settings should have the latest.
    pub edition: Edition,
    pub exposure: ExposureSettings,
    pub click: ClickSettings,
    pub conversion: ConversionSettings,
    /// Further kinds of conversion.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub goals: BTreeMap<String, GoalSettings>,
    /// Side tables, whose rows are joined to the exposures.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub tables: BTreeMap<String, TableSettings>,
    pub joined: JoinedSettings,
    pub join: JoinSettings,
    /// Fields of the exposure. A dot reaches into a nested object.
    pub features: BTreeMap<String, FeatureSettings>,
    pub model: ModelSettings,
    pub train: TrainSettings,
    pub embedding: EmbeddingSettings,
    pub checkpoint: CheckpointSettings,
    pub gate: GateSettings,
    pub rejected: RejectedSettings,
    pub source: SourceSettings,
    /// Settings that are passed to librdkafka as they are. They may hold passwords, so they are never stored.
    #[serde(skip_serializing)]
    #[schemars(!skip_serializing)]
    pub kafka: BTreeMap<String, ScalarText>,
    #[serde(skip_serializing)]
    #[schemars(!skip_serializing)]
    pub registry: RegistrySettings,
}

/// A schema registry with Confluent's API. It may hold a password, so it is never stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Registry")]
pub struct RegistrySettings {
    pub url: Option<String>,
    /// The user name, for basic authentication.
    pub username: Option<ScalarText>,
    pub password: Option<ScalarText>,
    /// Certificates to trust, in PEM, instead of the system's.
    pub ca_file: Option<PathBuf>,
}

/// The join's rules of time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Join")]
pub struct JoinSettings {
    /// A click counts this long after its exposure; then the sample is trained.
    pub window: Span,
    /// A conversion counts this long after its click.
    pub attribution: Span,
    /// Whether the settings name `attribution`. Otherwise it does not limit the labels of joined rows.
    #[serde(skip)]
    pub names_attribution: bool,
    /// How far out of order a partition may be.
    pub disorder: Span,
    /// How far one producer's clock may be behind another's.
    pub skew: Span,
    /// Past this budget, the join's state lives in RocksDB.
    pub memory: ByteSize,
    /// Periods whose exposures are not trained on.
    pub exclude: Vec<Period>,
}

impl Default for JoinSettings {
    fn default() -> Self {
        Self {
            window: Span::seconds(600),
            attribution: Span::seconds(86_400),
            names_attribution: false,
            disorder: Span::seconds(30),
            skew: Span::seconds(5),
            memory: ByteSize(1_000_000_000),
            exclude: Vec::new(),
        }
    }
}

impl JoinSettings {
    /// The longest time from an exposure to its conversion.
    pub fn horizon(&self) -> Span {
        self.window + self.attribution
    }
}

/// Where and how often the trainer's state is saved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Checkpoint")]
pub struct CheckpointSettings {
    pub dir: PathBuf,
    /// A URL like `s3://bucket/prefix`, to which checkpoints are uploaded, and from which an empty `dir` resumes.
    #[serde(skip_serializing)]
    #[schemars(!skip_serializing)]
    pub remote: Option<PathBuf>,
    /// Wall-clock time between checkpoints.
    pub every: Span,
    /// How many of the newest checkpoints are kept.
    pub keep: usize,
    /// For how many hours the last healthy checkpoint of each hour is kept too.
    pub hourly: u32,
    /// For how many days the last healthy checkpoint of each day is kept too.
    pub daily: u32,
}

impl Default for CheckpointSettings {
    fn default() -> Self {
        Self {
            dir: "checkpoints/default".into(),
            remote: None,
            every: Span::seconds(60),
            keep: 3,
            hourly: 24,
            daily: 7,
        }
    }
}

impl CheckpointSettings {
    pub fn remote_url(&self) -> Result<Option<ObjectUrl>> {
        let Some(remote) = self.remote.as_ref().filter(|remote| !remote.as_os_str().is_empty()) else {
            return Ok(None);
        };
        let url = ObjectUrl::parse(remote).map_err(|error| error.to_string());
        let url = url.and_then(|url| {
            url.ok_or("it must be a URL, like s3://bucket/prefix or file:///mnt/models".into())
        });
        url.map(Some).map_err(|cause| Error::Settings(format!("checkpoint.remote: {cause}")))
    }

    /// Sets the directory. A URL becomes `remote` instead, with a local directory of its own below the one that is set.
    pub fn train_into(&mut self, place: PathBuf) -> Result<()> {
        let Some(url) = ObjectUrl::parse(&place)? else {
            self.dir = place;
            return Ok(());
        };
        let parent = if self.dir == place { Self::default().dir } else { self.dir.clone() };
        let name = url.to_string().replace(|letter: char| !letter.is_alphanumeric(), "-");
        self.dir = parent.join(name);
        self.remote = Some(place);
        Ok(())
    }
}

/// Where rejected events are kept, byte for byte with their cause.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Rejected")]
pub struct RejectedSettings {
    /// A JSON Lines file to append to.
    pub file: Option<PathBuf>,
    /// A dead-letter topic.
    pub topic: Option<String>,
}

/// How silent partitions, wrong clocks and lost records are treated.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Source")]
pub struct SourceSettings {
    /// An event dated further than this ahead of the wall clock is rejected.
    pub max_ahead: Span,
    /// A partition that has been at its end this long no longer holds the watermark back.
    pub idle: Span,
    /// Once every partition has been idle this long, the watermark moves with the time that passes.
    pub quiet: Span,
    /// How long a stream or partition whose events are overdue may hold the watermark.
    pub max_stall: Span,
    /// Go on when retention removed unread records, or a topic was created again.
    pub allow_data_loss: bool,
}

impl Default for SourceSettings {
    fn default() -> Self {
        Self {
            max_ahead: Span::seconds(86_400),
            idle: Span::seconds(2),
            quiet: Span::seconds(10),
            max_stall: Span::seconds(3600),
            allow_data_loss: false,
        }
    }
}

impl Settings {
    /// Whether exposures are logged. If not, each click stands for its own exposure, and only CVR is learned.
    pub fn has_exposures(&self) -> bool {
        match self.click.time {
            Some(_) => self.exposure != ExposureSettings::default(),
            None => !self.joined.click.is_empty(),
        }
    }

    /// Whether conversions are logged. If not, only CTR is learned.
    pub fn has_conversions(&self) -> bool {
        self.click.time.is_some() || !self.joined.conversion.is_empty()
    }

    /// Whether there are both exposures and conversions, without which no estimator but `base` has a meaning.
    pub fn can_debias(&self) -> bool {
        self.has_exposures() && self.has_conversions()
    }

    /// The field of joined rows that says how many exposures each stands for.
    pub fn weight_field(&self) -> Option<&str> {
        self.joined.weight.as_deref().or(self.exposure.weight.as_deref()).filter(|field| !field.is_empty())
    }

    pub fn dim_of(&self, feature: &FeatureSettings) -> usize {
        if self.edition.is_classic() {
            feature.dim.unwrap_or(self.model.dim)
        } else {
            self.model.dim.next_multiple_of(8)
        }
    }
}
