//! An embedding as it is stored. `docs/checkpoints.md` describes the layout.

use super::keys;
use crate::types::{EventTime, shard};

/// The key of an embedding's record, under `e/`.
pub struct EmbeddingKey<'a> {
    pub table: u8,
    pub feature: &'a [u8],
    pub id: &'a [u8],
}

impl<'a> EmbeddingKey<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        for piece in [keys::EMBEDDINGS, &[shard(self.id), self.table], self.feature, &[0], self.id] {
            out.extend_from_slice(piece);
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(5 + self.feature.len() + self.id.len());
        self.write(&mut bytes);
        bytes
    }

    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let [_shard, table, rest @ ..] = bytes.strip_prefix(keys::EMBEDDINGS)? else { return None };
        let end = memchr::memchr(0, rest)?;
        Some(Self { table: *table, feature: &rest[..end], id: &rest[end + 1..] })
    }
}

/// The value of an embedding's record.
pub struct EmbeddingValue<'a> {
    pub last_seen: EventTime,
    pub occurrences: u32,
    /// Little-endian `f32`s: the weights, then the optimiser's state. It is empty for an id that is not yet
    /// admitted.
    pub numbers: &'a [u8],
}

impl<'a> EmbeddingValue<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.last_seen.0.to_le_bytes());
        out.extend_from_slice(&self.occurrences.to_le_bytes());
        out.extend_from_slice(self.numbers);
    }

    pub fn floats(&self) -> Vec<f32> {
        self.numbers.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect()
    }

    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let (seen, rest) = bytes.split_first_chunk()?;
        let (occurrences, numbers) = rest.split_first_chunk()?;
        Some(Self {
            last_seen: EventTime(i64::from_le_bytes(*seen)),
            occurrences: u32::from_le_bytes(*occurrences),
            numbers,
        })
    }
}

/// Whether an id that was last `seen` then has expired. The shared row never does, nor does one that was
/// trained without times.
pub fn is_expired(id: &[u8], seen: EventTime, cutoff: EventTime) -> bool {
    seen < cutoff && seen > EventTime::MIN && !id.is_empty()
}

/// Whether a stored record is an embedding that was last seen before `cutoff`.
pub fn is_expired_record(key: &[u8], value: &[u8], cutoff: EventTime) -> bool {
    EmbeddingKey::read(key)
        .zip(EmbeddingValue::read(value))
        .is_some_and(|(key, stored)| is_expired(key.id, stored.last_seen, cutoff))
}

/// The shard of a stored record, if it is an embedding.
pub fn shard_of_record(key: &[u8]) -> Option<u8> {
    key.strip_prefix(keys::EMBEDDINGS)?.first().copied()
}
