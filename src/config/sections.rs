//! The settings that say how each kind of event is read.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::units::{ByteSize, OneOrMany};
use crate::types::{DecimalMark, Span};

/// The format of a file or of a Kafka record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "Format")]
pub enum InputFormat {
    /// Detect the format from the first bytes of each file or record.
    #[default]
    Auto,
    #[serde(alias = "jsonl", alias = "ndjson")]
    Json,
    Csv,
    Tsv,
    Parquet,
    Avro,
    #[serde(alias = "proto")]
    Protobuf,
}

/// Whether Kafka records start with a schema's id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Framing {
    #[default]
    Auto,
    Confluent,
    None,
}

/// Declares `ReadOptions`, and sections that have its fields beside their own. Serde's `flatten` would do, but
/// cannot refuse unknown keys.
macro_rules! sections {
    (ReadOptions $options:tt $($(#[$about:meta])* $name:ident $own:tt)*) => {
        sections!(@reading $options);
        $(sections!(@section $(#[$about])* $name $own $options);)*
    };
    (@reading { $($(#[$meta:meta])* $option:ident: $kind:ty,)* }) => {
        /// The settings that `[exposure]`, `[click]`, `[conversion]` and `[joined]` have in common.
        #[derive(Clone, Debug, Default, Serialize)]
        pub struct ReadOptions { $($(#[$meta])* pub $option: $kind,)* }
    };
    (@section $(#[$about:meta])* $name:ident
        { $($(#[$own_meta:meta])* $own:ident: $own_kind:ty = $default:expr,)* }
        { $($(#[$meta:meta])* $option:ident: $kind:ty,)* }
    ) => {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
        $(#[$about])*
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$own_meta])* pub $own: $own_kind,)*
            $($(#[$meta])* pub $option: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($own: $default,)* $($option: Default::default(),)* }
            }
        }

        impl $name {
            pub fn read_options(&self) -> ReadOptions {
                ReadOptions { $($option: self.$option.clone(),)* }
            }
        }
    };
}

sections! {
    ReadOptions {
        /// The field that holds the event's time.
        time: Option<String>,
        format: InputFormat,
        /// Names for the columns of a file with no header.
        columns: OneOrMany,
        /// Only events whose fields have these values are of this kind.
        #[serde(rename = "where")]
        only: BTreeMap<String, OneOrMany>,
        /// From a field's name in the events to its name in these settings.
        rename: BTreeMap<String, String>,
        /// A strftime pattern, the unit of an epoch time ("s", "ms", "us" or "ns"), or "excel".
        time_format: Option<String>,
        /// The zone of times that name none. UTC by default.
        timezone: Option<String>,
        /// Spellings of a missing value, beside JSON's null and empty text.
        null: OneOrMany,
        /// Fields that hold a list with an event for each item.
        unroll: OneOrMany,
        /// What separates the items of such a list, where it is written as text. A comma by default.
        separator: Option<char>,
        /// The encoding of text files, like "windows-1252". By default it is detected.
        encoding: Option<String>,
        /// The decimal mark of numbers that are written as text. By default it is detected.
        decimal: Option<DecimalMark>,
        /// An `.avsc` or `.proto` file, for Kafka records whose schema is in no registry.
        schema: Option<PathBuf>,
        /// Which message of the `.proto` file is meant, if not the first.
        message: Option<String>,
        framing: Framing,
    }

    /// How exposures are read. Leave it out if there are only clicks and conversions.
    #[schemars(rename = "Exposure")]
    ExposureSettings {
        /// One topic, or several.
        topic: OneOrMany = "exposures".into(),
        /// Fields that identify an exposure. The same id again within the window is a duplicate.
        id: OneOrMany = OneOrMany::default(),
        /// The field that says how many exposures each stands for.
        #[serde(skip_serializing_if = "Option::is_none")]
        weight: Option<String> = None,
    }

    /// How clicks are read.
    #[schemars(rename = "Click")]
    ClickSettings {
        /// One topic, or several.
        topic: OneOrMany = "clicks".into(),
        /// Fields that a click shares with its exposure.
        key: OneOrMany = OneOrMany::default(),
    }

    /// How conversions are read.
    #[schemars(rename = "Conversion")]
    ConversionSettings {
        /// One topic, or several.
        topic: OneOrMany = "conversions".into(),
        /// Fields that a conversion shares with its exposure.
        key: OneOrMany = OneOrMany::default(),
        /// The field that holds a conversion's worth. It adds the output `value`.
        #[serde(skip_serializing_if = "Option::is_none")]
        value: Option<String> = None,
        /// Events whose fields have these values take a conversion back, or lower its worth.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        undo: BTreeMap<String, OneOrMany> = BTreeMap::new(),
        /// Fields that identify an order. With them, further orders of a click add to its worth.
        #[serde(skip_serializing_if = "<[String]>::is_empty")]
        id: OneOrMany = OneOrMany::default(),
    }

    /// How the events of another kind of conversion are read. It adds the output `cvr_NAME`.
    #[schemars(rename = "Goal")]
    GoalSettings {
        /// One topic, or several, if not those of the conversions.
        topic: OneOrMany = OneOrMany::default(),
        /// Files, directories or globs, if not those of the conversions.
        path: OneOrMany = OneOrMany::default(),
        /// Fields that an event shares with its exposure.
        key: OneOrMany = OneOrMany::default(),
        /// The field that holds an event's worth. It adds the output `value_NAME`.
        value: Option<String> = None,
        /// The field of joined rows that says whether the goal was reached, if not `conversion_NAME`.
        label: Option<String> = None,
        /// An event counts this long after its click, if not for `join.attribution`.
        #[serde(skip_serializing_if = "Option::is_none")]
        attribution: Option<Span> = None,
        /// Events whose fields have these values take the goal back, or lower its worth.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        undo: BTreeMap<String, OneOrMany> = BTreeMap::new(),
        /// Fields that identify an order. With them, further orders of a click add to its worth.
        #[serde(skip_serializing_if = "<[String]>::is_empty")]
        id: OneOrMany = OneOrMany::default(),
    }

    /// How a side table is read. Features name its fields as `NAME.FIELD`.
    #[schemars(rename = "Table")]
    TableSettings {
        /// Files, directories or globs.
        path: OneOrMany = OneOrMany::default(),
        /// A compacted topic.
        topic: Option<String> = None,
        /// Fields that a row shares with the exposures.
        key: OneOrMany = OneOrMany::default(),
        /// Past this budget, rows are read from RocksDB.
        memory: ByteSize = ByteSize(256_000_000),
    }

    /// How rows that already carry their labels are read.
    #[schemars(rename = "Joined")]
    JoinedSettings {
        /// The field that says whether the row was clicked, or "" if every row is a click.
        click: String = "click".into(),
        /// The field that says whether the row converted, or "" if the rows do not say.
        conversion: String = "conversion".into(),
        /// The field that says how many exposures the row stands for, if not that of `exposure.weight`.
        #[serde(skip_serializing_if = "Option::is_none")]
        weight: Option<String> = None,
        /// The field that holds the worth of the row's conversion. It adds the output `value`.
        #[serde(skip_serializing_if = "Option::is_none")]
        value: Option<String> = None,
    }
}

impl ReadOptions {
    /// What the events call the field that the settings know by this name.
    pub fn source_of<'a>(&'a self, name: &'a str) -> &'a str {
        self.rename.iter().find(|(_, new)| *new == name).map_or(name, |(old, _)| old)
    }
}
