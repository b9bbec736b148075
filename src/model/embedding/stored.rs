//! The rows of a checkpoint, read where they lie.

use std::collections::BTreeMap;

use super::optimizer;
use crate::comm::Crew;
use crate::config::Settings;
use crate::state::{Changes, Key, Shelf, Stored, is_expired, keys, unreadable};
use crate::types::{EventTime, Result};

/// Each tower may have its own.
const MOST_TABLES: u8 = 3;

/// The rows on a shelf that are admitted and have not expired.
pub struct Shelved<'a> {
    pub settings: &'a Settings,
    pub shelf: &'a dyn Shelf,
    pub horizon: EventTime,
}

pub struct Embedding<'a> {
    pub feature: &'a str,
    pub table: u8,
    /// Empty for the shared row.
    pub id: &'a str,
    /// Little-endian `f32`s.
    weights: &'a [u8],
}

impl Embedding<'_> {
    pub fn weights(&self) -> impl Iterator<Item = f32> {
        self.weights.as_chunks().0.iter().copied().map(f32::from_le_bytes)
    }
}

impl Shelved<'_> {
    pub fn visit(&self, mut each: impl FnMut(Embedding<'_>) -> Result<()>) -> Result<()> {
        visit_live(self.shelf, self.horizon, |bytes, _, value| {
            self.read(bytes, value)?.map_or(Ok(()), &mut each).map(|()| true)
        })
    }

    pub fn find(&self, table: u8, feature: &str, id: &str) -> Result<Option<Vec<f32>>> {
        let key = Key { table, feature: feature.as_bytes(), id: id.as_bytes() }.bytes();
        let Some(value) = self.shelf.get(&key)? else { return Ok(None) };
        Ok(self.read(&key, &value)?.map(|row| row.weights().collect()))
    }

    /// How many ids of each feature have a row.
    pub fn census(&self) -> Result<BTreeMap<String, u64>> {
        let mut census: BTreeMap<_, _> =
            self.settings.features.keys().map(|name| (name.clone(), 0)).collect();
        self.visit(|row| {
            let counts = u64::from(row.table == 0 && !row.id.is_empty());
            census.get_mut(row.feature).into_iter().for_each(|count| *count += counts);
            Ok(())
        })?;
        Ok(census)
    }

    fn read<'a>(&self, key: &'a [u8], value: &'a [u8]) -> Result<Option<Embedding<'a>>> {
        let read = || {
            let (Key { table, feature, id }, stored) = (Key::read(key)?, Stored::read(value)?);
            if stored.numbers.is_empty() || is_expired(id, stored.seen, self.horizon) {
                return Some(None);
            }
            let (feature, id) = (str::from_utf8(feature).ok()?, str::from_utf8(id).ok()?);
            let weights =
                stored.numbers.get(..4 * self.settings.dim_of(self.settings.features.get(feature)?))?;
            Some(Some(Embedding { feature, table, id, weights }))
        };
        read().ok_or_else(|| unreadable(key, "it is no embedding of this model"))
    }

    /// Copies the records of one worker's shards, and the shared rows, as they are.
    pub fn redeal(&self, target: &dyn Shelf, crew: &Crew) -> Result<()> {
        let mut changes = Changes::default();
        for shard in crew.shards() {
            self.shelf.scan(&[keys::EMBEDDINGS, &[shard]].concat(), &mut |key, value| {
                changes.put(key, value);
                changes.drain_if_large(target).map(|()| true)
            })?;
        }
        for (table, feature) in
            (0..MOST_TABLES).flat_map(|table| self.settings.features.keys().map(move |name| (table, name)))
        {
            let key = Key { table, feature: feature.as_bytes(), id: b"" }.bytes();
            self.shelf.get(&key)?.inspect(|value| changes.put(&key, value));
        }
        target.write(&mut changes)
    }

    /// Copies the rows of the features that two models share. `tables` names, for each new table, the old
    /// one that it starts from. An optimiser of the same kind keeps its state, which says how settled a row is.
    pub fn transplant(&self, new: &Settings, target: &dyn Shelf, tables: &[u8], crew: &Crew) -> Result<()> {
        let same_optimizer = self.settings.train.embedding_optimizer == new.train.embedding_optimizer;
        let copies = optimizer::copies(new.train.embedding_optimizer);
        let mut changes = Changes::default();
        visit_live(self.shelf, self.horizon, |_, key, value| {
            if !key.id.is_empty() && !crew.owns(key.id) {
                return Ok(true);
            }
            let feature = std::str::from_utf8(key.feature).ok().and_then(|name| new.features.get(name));
            let (Some(feature), Some(stored)) = (feature, Stored::read(value)) else { return Ok(true) };
            let mut numbers = stored.numbers.to_vec();
            if !same_optimizer && !numbers.is_empty() {
                numbers.truncate(4 * new.dim_of(feature));
                numbers.resize(4 * new.dim_of(feature) * copies, 0);
            }
            for (table, _) in (0..).zip(tables).filter(|(_, old)| **old == key.table) {
                changes.put_with(
                    |out| Key { table, ..key }.write(out),
                    |out| Stored { numbers: &numbers, ..stored }.write(out),
                );
            }
            changes.drain_if_large(target).map(|()| true)
        })?;
        target.write(&mut changes)
    }
}

/// Visits the stored rows that have not expired, each with its key as bytes and parsed.
pub(super) fn visit_live(
    shelf: &dyn Shelf,
    horizon: EventTime,
    mut visit: impl FnMut(&[u8], Key<'_>, &[u8]) -> Result<bool>,
) -> Result<()> {
    shelf.scan(keys::EMBEDDINGS, &mut |bytes, value| match (Key::read(bytes), Stored::read(value)) {
        (Some(key), Some(stored)) if is_expired(key.id, stored.seen, horizon) => Ok(true),
        (Some(key), Some(_)) => visit(bytes, key, value),
        _ => Err(unreadable(bytes, "it is not an embedding")),
    })
}
