//! Loads settings from a file and `--set` flags, and checks them. Errors name the line.

use std::io::Read;
use std::path::Path;

use serde_json::{Map, Value};
use toml::de::{DeTable, DeValue};

use super::check::{InvalidSetting, SettingsPurpose};
use super::learning::{Backend, EstimatorName};
use super::units::DeviceSetting;
use super::{Edition, Settings, edition, environment};
use crate::features::FeatureSettings;
use crate::types::{Error, Result, nearest, unicode_encoding};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// The tables whose keys are chosen by users. A dot in such a key is part of the name, and does not nest.
const DOTTED: [&str; 5] = ["kafka", "features", "where", "undo", "rename"];

/// The tables whose keys are the names of sections, even where those are in [`DOTTED`].
const NAMED_SECTIONS: [&str; 2] = ["goals", "tables"];

/// Reads a small text file that a person wrote, in UTF-8 or UTF-16. `what` names its contents in error
/// messages.
pub fn read_text(path: &Path, what: &str) -> Result<String> {
    let name = path.display();
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::Settings(format!("cannot read the {what} in {name}: {error}")))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(Error::Settings(format!("{name} is over 1 MiB, too large for a {what} file")));
    }
    let (text, _, malformed) = unicode_encoding(&bytes).unwrap_or(encoding_rs::UTF_8).decode(&bytes);
    // Bytes that are not UTF-8 are allowed in comments, where an accent in another code page does no harm.
    let is_garbled = |line: &str| line.contains('\u{fffd}') && !line.trim_start().starts_with(['#', '/']);
    match text.lines().position(is_garbled).filter(|_| malformed) {
        Some(at) => {
            Err(Error::Settings(format!("{name}, line {}: it is not UTF-8; save it as UTF-8", at + 1)))
        }
        None => Ok(text.into_owned()),
    }
}

impl Settings {
    pub fn load(path: &Path, overrides: &[String], purpose: SettingsPurpose) -> Result<Self> {
        Self::parse(&path.display().to_string(), &read_text(path, "settings")?, overrides, purpose)
    }

    pub fn parse(name: &str, text: &str, overrides: &[String], purpose: SettingsPurpose) -> Result<Self> {
        let at_line = |line, message: &str| Error::Settings(format!("{name}, line {line}: {message}"));
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let text = environment::expand(&text, |name| std::env::var(name).ok())
            .map_err(|(line, message)| at_line(line, &message))?;
        let line_at = |offset: usize| text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
        // The TOML parser's own message is not shown whole, because it quotes the line, which may hold a
        // password.
        let tree = toml::from_str(&text)
            .map_err(|error| at_line(line_at(error.span().map_or(0, |span| span.start)), error.message()))?;
        build(tree, overrides, purpose, |fault| match offset_of(&text, &fault.key) {
            Some(offset) => format!("{name}, line {}", line_at(offset)),
            None => name.to_owned(),
        })
    }

    /// Reads the settings that a checkpoint holds. The error is the key of a setting that this release does not
    /// know, or whose value it does not allow.
    pub fn from_stored(stored: Value) -> Result<Self, String> {
        let settings: Self =
            serde_path_to_error::deserialize(stored).map_err(|error| error.path().to_string())?;
        settings.check(SettingsPurpose::Score).map_err(|invalid| invalid.key)?;
        Ok(settings)
    }

    /// A checkpoint's settings for a reader, with `--set` flags on top. The trainer's hardware is not the
    /// reader's, so it is not carried over.
    pub fn for_reading(&self, overrides: &[String]) -> Result<Self> {
        let mut stored = self.clone();
        stored.train.backend = Backend::Auto;
        stored.train.device = DeviceSetting::Auto;
        stored.train.threads = None;
        let tree = serde_json::to_value(stored).map_err(|error| Error::Settings(error.to_string()))?;
        let mut settings =
            build(tree, overrides, SettingsPurpose::Score, |_| "the checkpoint's settings".into())?;
        settings.join.names_attribution = self.join.names_attribution;
        match settings.changes_from(self, false).next() {
            Some(change) => Err(Error::Settings(format!("--set cannot change a trained model: {change}"))),
            None => Ok(settings),
        }
    }
}

fn build(
    mut tree: Value,
    overrides: &[String],
    purpose: SettingsPurpose,
    place: impl Fn(&InvalidSetting) -> String,
) -> Result<Settings> {
    join_dotted_names(&mut tree);
    let keys = overrides.iter().map(|flag| set(&mut tree, flag)).collect::<Result<Vec<_>>>()?;
    let names_hidden = !tree["model"]["hidden"].is_null();
    let names_attribution = !tree["join"]["attribution"].is_null();
    edition::add_defaults(&mut tree);
    let settings = serde_path_to_error::deserialize::<_, Settings>(tree).map_err(|error| explain(&error));
    let checked = settings.and_then(|mut settings| {
        settings.model.inherits_hidden = !names_hidden && settings.edition != Edition::default();
        settings.join.names_attribution = names_attribution;
        if !settings.can_debias() {
            settings.model.estimator = EstimatorName::Base;
        }
        settings.check(purpose).map(|()| settings)
    });
    checked.map_err(|fault| {
        let from_flag = keys.iter().any(|key| key.starts_with(&fault.key) || fault.key.starts_with(key));
        let place = if from_flag { "--set".into() } else { place(&fault) };
        Error::Settings(format!("{place}: {}: {}", fault.key, fault.message))
    })
}

/// Flattens the tables in [`DOTTED`]. TOML reads an unquoted `bootstrap.servers` or `context.page` as nested
/// tables, but users mean one name.
fn join_dotted_names(tree: &mut Value) {
    fn flatten(
        name: String,
        value: Value,
        is_leaf: fn(&Map<String, Value>) -> bool,
        out: &mut Map<String, Value>,
    ) {
        match value {
            Value::Object(table) if !is_leaf(&table) => {
                for (key, value) in table {
                    flatten(format!("{name}.{key}"), value, is_leaf, out);
                }
            }
            value => drop(out.insert(name, value)),
        }
    }
    let is_feature = |table: &Map<String, Value>| {
        table.is_empty() || FeatureSettings::OPTIONS.iter().any(|key| table.contains_key(*key))
    };
    for (key, value) in tree.as_object_mut().into_iter().flatten() {
        match value {
            Value::Object(table) if DOTTED.contains(&key.as_str()) => {
                let is_leaf = if key == "features" { is_feature } else { Map::is_empty };
                for (name, value) in std::mem::take(table) {
                    flatten(name, value, is_leaf, table);
                }
            }
            Value::Object(sections) if NAMED_SECTIONS.contains(&key.as_str()) => {
                sections.values_mut().for_each(join_dotted_names);
            }
            value => join_dotted_names(value),
        }
    }
}

/// Applies one `key=value`, and returns the key.
fn set(tree: &mut Value, flag: &str) -> Result<String> {
    let (key, text) = flag
        .split_once('=')
        .ok_or_else(|| Error::Settings("--set takes key=value, like --set model.estimator=esmm".into()))?;
    let key = key.trim().replace('"', "");
    let mut path: Vec<String> = key.split('.').map(str::to_owned).collect();
    let first = if NAMED_SECTIONS.contains(&path[0].as_str()) { 2 } else { 0 };
    if let Some(table) = (first..path.len()).find(|at| DOTTED.contains(&path[*at].as_str())) {
        // `features.image.size=number` names a field, and `features.image.size=32` sets an option.
        let is_option = |last: &String| {
            FeatureSettings::OPTIONS.contains(&last.as_str())
                || (last == "size" && text.trim().parse::<i64>().is_ok())
        };
        let option =
            usize::from(path[0] == "features" && path.len() > 2 && path.last().is_some_and(is_option));
        let name = table + 1..path.len() - option;
        if !name.is_empty() {
            let joined = path[name.clone()].join(".");
            path.splice(name, [joined]);
        }
    }
    let value = match text.trim().parse::<toml::Value>() {
        Ok(toml::Value::String(text)) => Value::String(text),
        Ok(value)
            if !value.is_datetime() && (!is_text(&key) || (value.is_array() && key.ends_with(".topic"))) =>
        {
            serde_json::to_value(value).unwrap_or_default()
        }
        _ => Value::String(text.to_owned()),
    };
    let mut node = tree;
    for part in &path {
        if !node.is_object() {
            let kind =
                node.as_str().filter(|_| path[0] == "features").map(|kind| ("kind".into(), kind.into()));
            *node = Value::Object(kind.into_iter().collect());
        }
        node = &mut node[part];
    }
    *node = value;
    Ok(key)
}

/// Whether the value of this setting is text, even when it looks like a number.
fn is_text(key: &str) -> bool {
    ["kafka.", "registry."].iter().any(|section| key.starts_with(section))
        || [
            ".dir",
            ".file",
            ".topic",
            ".schema",
            ".encoding",
            "joined.click",
            "joined.conversion",
            ".weight",
            ".attend",
            ".expr",
        ]
        .iter()
        .any(|ending| key.ends_with(ending))
}

/// Rewrites serde's error in the user's terms, with a suggestion. Serde puts the unknown word between
/// backticks, and then each word that it expected.
fn explain(error: &serde_path_to_error::Error<serde_json::Error>) -> InvalidSetting {
    let message = error.inner().to_string();
    let mut words = message.split('`').skip(1).step_by(2);
    let what = [("unknown field", "setting"), ("unknown variant", "value")];
    let message = match (what.iter().find(|(start, _)| message.starts_with(start)), words.next()) {
        (Some((_, what)), Some(word)) => match nearest(word, words.clone()) {
            Some(near) => format!("unknown {what} `{word}`; did you mean `{near}`?"),
            None => format!("unknown {what} `{word}`; use one of {}", words.collect::<Vec<_>>().join(", ")),
        },
        _ => message
            .replace("usize", "a whole number")
            .replace("u64", "a whole number")
            .replace("u32", "a whole number"),
    };
    InvalidSetting { key: error.path().to_string(), message }
}

/// The byte offset at which the file sets `key`, or failing that the nearest table above it.
fn offset_of(text: &str, key: &str) -> Option<usize> {
    fn search(table: &DeTable<'_>, key: &str) -> Option<usize> {
        table.iter().find_map(|(name, value)| {
            let rest = key.strip_prefix(name.get_ref().as_ref())?;
            let deeper = match (value.get_ref(), rest.chars().next()) {
                (DeValue::Table(table), Some('.')) => search(table, &rest[1..]),
                (_, None | Some('.' | '[')) => None,
                _ => return None,
            };
            Some(deeper.unwrap_or(name.span().start))
        })
    }
    search(DeTable::parse(text).ok()?.get_ref(), key)
}
