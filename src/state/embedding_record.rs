//! An embedding as it is stored. `docs/checkpoints.md` describes the layout.

use super::keys;
use crate::comm::shard;
use crate::types::EventTime;

pub struct Key<'a> {
    pub table: u8,
    pub feature: &'a [u8],
    pub id: &'a [u8],
}

impl<'a> Key<'a> {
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

pub struct Stored<'a> {
    pub seen: EventTime,
    pub sightings: u32,
    /// Little-endian `f32`s: the weights, then the optimiser's state. None for an id not yet admitted.
    pub numbers: &'a [u8],
}

impl<'a> Stored<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.seen.0.to_le_bytes());
        out.extend_from_slice(&self.sightings.to_le_bytes());
        out.extend_from_slice(self.numbers);
    }

    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let (seen, rest) = bytes.split_first_chunk()?;
        let (sightings, numbers) = rest.split_first_chunk()?;
        Some(Self {
            seen: EventTime(i64::from_le_bytes(*seen)),
            sightings: u32::from_le_bytes(*sightings),
            numbers,
        })
    }
}

/// The shared row never expires, nor does a row that was trained without times.
pub fn is_expired(id: &[u8], seen: EventTime, horizon: EventTime) -> bool {
    seen < horizon && seen > EventTime::MIN && !id.is_empty()
}

/// Whether a stored record is an embedding that was last seen before `horizon`.
pub fn is_expired_record(key: &[u8], value: &[u8], horizon: EventTime) -> bool {
    Key::read(key)
        .zip(Stored::read(value))
        .is_some_and(|(key, stored)| is_expired(key.id, stored.seen, horizon))
}

/// The shard of a stored record, if it is an embedding.
pub fn shard_of_record(key: &[u8]) -> Option<u8> {
    key.strip_prefix(keys::EMBEDDINGS)?.first().copied()
}
