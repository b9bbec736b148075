//! Features in columnar form. Each distinct id of a batch appears once, so it is looked up once.

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use super::settings::FeatureKind;
use crate::types::FieldReader;

/// Numbers are placed on a signed logarithmic scale, with this many knots for each doubling.
pub const KNOTS_PER_OCTAVE: f64 = 2.0;
/// Below this size the scale is linear.
pub const SMALLEST_NUMBER: f64 = 1.0 / 1024.0;

#[derive(Clone, Copy, Debug)]
pub struct DistinctId {
    start: u32,
    end: u32,
    /// XXH3 of the id.
    pub hash: u64,
    /// How often samples, as opposed to corrections, have it.
    pub occurrences: u32,
}

/// A share of one id's embedding in one row.
#[derive(Clone, Copy, Debug)]
pub struct WeightedId {
    /// Its place among the column's distinct ids.
    pub id: u32,
    pub weight: f32,
}

/// One feature of a batch. The empty id is the missing one.
#[derive(Clone, Debug, Default)]
pub struct FeatureColumn {
    bytes: Vec<u8>,
    pub distinct: Vec<DistinctId>,
    items: Vec<WeightedId>,
    /// Where each row's items end.
    ends: Vec<u32>,
}

impl FeatureColumn {
    pub fn id(&self, distinct: &DistinctId) -> &[u8] {
        &self.bytes[distinct.start as usize..distinct.end as usize]
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[WeightedId] {
        &self.items
            [row.checked_sub(1).map_or(0, |before| self.ends[before]) as usize..self.ends[row] as usize]
    }
}

/// Builds a column that has one id in each row.
#[derive(Default)]
pub struct IdColumnBuilder {
    pub column: FeatureColumn,
    index: HashTable<u32>,
}

impl IdColumnBuilder {
    pub fn clear(&mut self) {
        let FeatureColumn { bytes, distinct, items, ends } = &mut self.column;
        bytes.clear();
        distinct.clear();
        items.clear();
        ends.clear();
        self.index.clear();
    }

    pub fn push(&mut self, id: &[u8], occurrences: u32) {
        self.column.add(&mut self.index, id, 1.0, occurrences);
        self.column.ends.push(self.column.items.len() as u32);
    }
}

/// `a == b`, without a call to `memcmp` for the short ids that most are.
#[inline(always)]
pub fn same_id(a: &[u8], b: &[u8]) -> bool {
    let length = a.len();
    match length {
        _ if b.len() != length => false,
        1..=3 => [0, length / 2, length - 1].into_iter().all(|at| a[at] == b[at]),
        4..=8 => a.first_chunk::<4>() == b.first_chunk() && a.last_chunk::<4>() == b.last_chunk(),
        _ => a == b,
    }
}

/// Turns rows into columns, and keeps its scratch space from batch to batch.
pub struct ColumnEncoder {
    kinds: Vec<FeatureKind>,
    index: HashTable<u32>,
}

impl ColumnEncoder {
    /// `kinds` are the features' kinds, in order of their names.
    pub fn new(kinds: impl IntoIterator<Item = FeatureKind>) -> Self {
        Self { kinds: kinds.into_iter().collect(), index: HashTable::new() }
    }

    /// Each row is the features of a body, and whether it is a sighting of its ids.
    pub fn encode<'a>(&mut self, rows: impl Iterator<Item = (&'a [u8], bool)>) -> Vec<FeatureColumn> {
        let mut rows: Vec<_> =
            rows.map(|(features, is_occurrence)| (FieldReader(features), is_occurrence)).collect();
        let Self { kinds, index: places } = self;
        let column = |kind: &FeatureKind| {
            places.clear();
            let length = rows.len();
            let mut column = FeatureColumn {
                bytes: Vec::with_capacity(8 * length),
                distinct: Vec::with_capacity(length),
                items: Vec::with_capacity(length),
                ends: Vec::with_capacity(length),
            };
            for (features, is_occurrence) in &mut rows {
                let mut add = |id: &[u8], weight| column.add(places, id, weight, (*is_occurrence).into());
                match kind {
                    FeatureKind::Id => add(features.id(), 1.0),
                    FeatureKind::Ids => {
                        std::iter::from_fn(|| features.item()).for_each(|(id, weight)| add(id, weight))
                    }
                    FeatureKind::Number => knots(features.number(), add),
                }
                column.ends.push(column.items.len() as u32);
            }
            column
        };
        kinds.iter().map(column).collect()
    }
}

impl FeatureColumn {
    #[inline(always)]
    fn add(&mut self, places: &mut HashTable<u32>, id: &[u8], weight: f32, occurrences: u32) {
        let hash = xxh3_64(id);
        let same = |place: &u32| {
            let distinct = &self.distinct[*place as usize];
            distinct.hash == hash && same_id(self.id(distinct), id)
        };
        let place = places.find(hash, same).copied().unwrap_or_else(|| {
            let (place, start) = (self.distinct.len() as u32, self.bytes.len() as u32);
            self.bytes.extend_from_slice(id);
            self.distinct.push(DistinctId { start, end: self.bytes.len() as u32, hash, occurrences: 0 });
            places.insert_unique(hash, place, |place| self.distinct[*place as usize].hash);
            place
        });
        self.distinct[place as usize].occurrences += occurrences;
        self.items.push(WeightedId { id: place, weight });
    }
}

/// A number is a blend of the two knots around it, each of which is an id. That needs no statistics of the
/// stream, is continuous, and keeps the towers' input small whatever the number's size.
fn knots(number: f64, mut add: impl FnMut(&[u8], f32)) {
    if number.is_nan() {
        return add(b"", 1.0);
    }
    let octaves = libm::log2(1.0 + (number.abs() / SMALLEST_NUMBER).min(f64::MAX));
    let place = (octaves * KNOTS_PER_OCTAVE).copysign(number);
    let (below, share) = (place.floor() as i32, (place - place.floor()) as f32);
    add(itoa::Buffer::new().format(below).as_bytes(), 1.0 - share);
    if share > 0.0 {
        add(itoa::Buffer::new().format(below + 1).as_bytes(), share);
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn blend(number: f64) -> Vec<(String, f32)> {
        let mut items = Vec::new();
        knots(number, |id, weight| items.push((String::from_utf8_lossy(id).into_owned(), weight)));
        items
    }

    #[test]
    fn ids_that_differ_in_any_one_byte_are_not_the_same() {
        for length in 0..12 {
            let id = vec![7; length];
            assert!(same_id(&id, &id.clone()) && !same_id(&id, &vec![7; length + 1]));
            for at in 0..length {
                let mut other = id.clone();
                other[at] = 8;
                assert!(!same_id(&id, &other));
            }
        }
    }

    #[test]
    fn a_number_of_any_size_is_a_blend_whose_weights_sum_to_one() {
        for number in [0.0, 1e-300, 0.3, -5.0, 1e38, f64::MAX, f64::NEG_INFINITY] {
            let sum: f32 = blend(number).iter().map(|(_, weight)| weight).sum();
            assert!((sum - 1.0).abs() < 1e-6, "{number}");
        }
        assert_eq!(blend(f64::NAN), [(String::new(), 1.0)]);
        assert_ne!(blend(5.0)[0].0, blend(-5.0)[0].0);
    }
}
