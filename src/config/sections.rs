//! The settings that say how each kind of event is read.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::units::Names;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// Told from the first bytes of each file. Kafka records are JSON.
    #[default]
    Auto,
    #[serde(alias = "jsonl", alias = "ndjson")]
    Json,
    Csv,
    Tsv,
}

/// What the four sections have in common.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub time: Option<String>,
    pub format: Format,
    pub columns: Vec<String>,
    pub only: BTreeMap<String, Names>,
    pub rename: BTreeMap<String, String>,
    pub time_format: Option<String>,
    pub timezone: Option<String>,
    pub null: Vec<String>,
}

/// Declares a section with the reading options. Serde's `flatten` would do, but cannot refuse unknown keys.
macro_rules! section {
    ($(#[$about:meta])* $name:ident { $($(#[$meta:meta])* $field:ident: $kind:ty = $default:expr,)* }) => {
        $(#[$about])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$meta])* pub $field: $kind,)*
            /// The field that holds the event's time.
            pub time: Option<String>,
            pub format: Format,
            /// Names for the columns of a file with no header.
            pub columns: Names,
            /// Only events whose fields have these values are of this kind.
            #[serde(rename = "where")]
            pub only: BTreeMap<String, Names>,
            /// From a field's name in the events to its name in these settings.
            pub rename: BTreeMap<String, String>,
            /// A strftime pattern, or the unit of an epoch time: "s", "ms", "us" or "ns".
            pub time_format: Option<String>,
            /// The zone of times that name none. UTC by default.
            pub timezone: Option<String>,
            /// Spellings of a missing value, beside JSON's null and empty text.
            pub null: Names,
        }

        impl Default for $name {
            fn default() -> Self {
                Self {
                    $($field: $default,)*
                    time: None,
                    format: Format::Auto,
                    columns: Names::default(),
                    only: BTreeMap::new(),
                    rename: BTreeMap::new(),
                    time_format: None,
                    timezone: None,
                    null: Names::default(),
                }
            }
        }

        impl $name {
            pub fn reading(&self) -> Reading {
                let Self { time, format, columns, only, rename, time_format, timezone, null, .. } = self.clone();
                Reading { time, format, columns: columns.0, only, rename, time_format, timezone, null: null.0 }
            }
        }
    };
}

section! {
    /// How exposures are read.
    Exposure {
        topic: String = "exposures".into(),
        /// Fields that identify an exposure. The same id again within the window is a duplicate.
        id: Names = Names::default(),
    }
}

section! {
    /// How clicks are read.
    Click {
        topic: String = "clicks".into(),
        /// Fields that a click shares with its exposure.
        key: Names = Names::default(),
    }
}

section! {
    /// How conversions are read.
    Conversion {
        topic: String = "conversions".into(),
        /// Fields that a conversion shares with its exposure.
        key: Names = Names::default(),
    }
}

section! {
    /// How rows that already carry their labels are read.
    Joined {
        /// The field that says whether the row was clicked.
        click: String = "click".into(),
        /// The field that says whether the row converted.
        conversion: String = "conversion".into(),
    }
}
