//! A JSON object taken apart, for the few events that are reshaped before they are read.

use std::borrow::Cow;

use super::FieldValue;
use super::json::JsonScanner;
use crate::types::error::Cause;

/// The members of a JSON object in their order: each name, with its value as JSON.
#[derive(Clone, Default)]
pub struct JsonObject<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> JsonObject<'a> {
    pub fn parse(object: &'a str) -> Result<Self, Cause> {
        let mut members = Vec::new();
        let mut scanner = JsonScanner::new(object);
        scanner.object(|scanner| {
            members.push((scanner.name()?.text()?, scanner.raw_value()?.1.into()));
            Ok::<_, Cause>(())
        })?;
        scanner.end()?;
        Ok(Self(members))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&str, FieldValue<'_>)> {
        self.0.iter().map(|(name, json)| (&**name, FieldValue::parse(json).unwrap_or_default()))
    }

    /// The value of a member. Of two with one name, the later counts.
    pub fn get(&self, name: &str) -> FieldValue<'_> {
        let found = self.0.iter().rfind(|(other, _)| other == name);
        found.and_then(|(_, json)| FieldValue::parse(json).ok()).unwrap_or_default()
    }

    /// The value at a dotted path.
    pub fn at(&self, path: &str) -> FieldValue<'_> {
        let mut members = self.0.iter().rev().filter(|(name, _)| path.starts_with(&**name));
        members
            .find_map(|(name, json)| FieldValue::parse(json).ok()?.reached_by(name, path))
            .unwrap_or_default()
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(other, _)| other == name)
    }

    pub fn push(&mut self, name: impl Into<Cow<'a, str>>, json: impl Into<Cow<'a, str>>) {
        self.0.push((name.into(), json.into()));
    }

    pub fn retain(&mut self, stays: impl Fn(&str) -> bool) {
        self.0.retain(|(name, _)| stays(name));
    }

    /// Adds a member, unless one of its name has a value.
    pub fn or_insert(&mut self, name: &'a str, json: impl Into<Cow<'a, str>>) {
        if self.get(name) == FieldValue::Missing {
            self.retain(|other| other != name);
            self.push(name, json);
        }
    }

    /// Adds the members of `other`, in place of any with the same names.
    pub fn overlay(&mut self, other: Self) {
        let names: hashbrown::HashSet<&str> = other.0.iter().map(|(name, _)| &**name).collect();
        self.retain(|name| !names.contains(name));
        drop(names);
        self.0.extend(other.0);
    }

    /// About how long the object is as JSON.
    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(name, json)| name.len() + json.len() + 4).sum()
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(b'{');
        for (at, (name, json)) in self.0.iter().enumerate() {
            out.extend((at > 0).then_some(b','));
            // Writing text to a vector cannot fail.
            _ = serde_json::to_writer(&mut *out, name);
            out.push(b':');
            out.extend_from_slice(json.as_bytes());
        }
        out.push(b'}');
    }
}
