//! What the user tells `init` with `--set`.

use std::collections::BTreeMap;

use crate::config::{ReadOptions, Settings, SettingsPurpose};
use crate::types::{Result, Stream};

/// The options that say how bytes become events. They are needed before a log's events can tell what it holds.
const DECODING: [&str; 6] = ["format", "columns", "encoding", "schema", "message", "framing"];

/// The options of `--set`: those of connections, the labels, and reading options for all logs or for one stream.
pub struct InitOptions<'a>(pub &'a [String]);

/// One `--set`, taken apart.
struct GivenOption<'a> {
    stream: Option<Stream>,
    /// The option without its section, like `where.type=click`.
    rest: &'a str,
    /// The option's own name, like `where`.
    name: &'a str,
}

impl<'a> GivenOption<'a> {
    fn parse(option: &'a str) -> Self {
        let aimed =
            |stream: Stream| Some((Some(stream), option.strip_prefix(stream.name())?.strip_prefix('.')?));
        let for_all = (None, option.strip_prefix("joined.").unwrap_or(option));
        let (stream, rest) = Stream::ALL.into_iter().find_map(aimed).unwrap_or(for_all);
        Self { stream, rest, name: rest.split(['.', '=']).next().unwrap_or_default().trim() }
    }

    fn is_connection(&self) -> bool {
        self.stream.is_none() && matches!(self.name, "kafka" | "registry")
    }

    /// The option as an override of settings that keep the reading options under `[joined]`.
    fn as_override(&self) -> String {
        match self.stream {
            Some(stream) if matches!(self.name, "key" | "id") => format!("{}.{}", stream.name(), self.rest),
            _ if self.is_connection() => self.rest.into(),
            _ => format!("joined.{}", self.rest),
        }
    }
}

impl InitOptions<'_> {
    fn all(&self) -> impl Iterator<Item = GivenOption<'_>> {
        self.0.iter().map(|option| GivenOption::parse(option))
    }

    pub fn connection(&self) -> Vec<(String, String)> {
        let pairs =
            self.all().filter(GivenOption::is_connection).filter_map(|option| option.rest.split_once('='));
        pairs.map(|(key, value)| (key.into(), value.into())).collect::<BTreeMap<_, _>>().into_iter().collect()
    }

    /// Whether the option was given for just this stream, or with `None` for all logs.
    pub fn has(&self, stream: Option<Stream>, name: &str) -> bool {
        self.all().any(|option| option.stream == stream && option.name == name)
    }

    /// Whether the user said, by an empty `where`, that no kind of event is of this stream.
    pub fn denies(&self, stream: Stream) -> bool {
        self.all().any(|option| option.stream == Some(stream) && option.rest.replace(' ', "") == "where={}")
    }

    /// Whether the option was given for this stream or for all logs.
    pub fn applies(&self, stream: Stream, name: &str) -> bool {
        self.has(Some(stream), name) || self.has(None, name)
    }

    /// The streams that have options of their own.
    pub fn streams(&self) -> impl Iterator<Item = Stream> {
        self.all().filter_map(|option| option.stream)
    }

    /// The streams whose options say how their logs are decoded.
    pub fn decoded_streams(&self) -> impl Iterator<Item = Stream> {
        self.all().filter(|option| DECODING.contains(&option.name)).filter_map(|option| option.stream)
    }

    /// Settings that have the reading options of a log under `[joined]`.
    pub fn settings(&self, stream: Option<Stream>) -> Result<Settings> {
        let own = self.all().filter(|option| option.stream.is_none() || option.stream == stream);
        let overrides: Vec<_> = own.map(|option| option.as_override()).collect();
        Settings::parse("init", "", &overrides, SettingsPurpose::Sample)
    }

    pub fn read_options(&self, stream: Option<Stream>) -> Result<ReadOptions> {
        Ok(self.settings(stream)?.joined.read_options())
    }

    /// The stream's `key`, or for exposures their `id`. It is empty unless it was given.
    pub fn key(&self, stream: Stream) -> Result<Vec<String>> {
        Ok(stream.key_fields(&self.settings(Some(stream))?).to_vec())
    }
}
