//! The features of a batch in columnar form. Each distinct id appears once in its column, so it is looked up once.

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

/// More occurrences than `embedding.admit` can ask for.
const ALWAYS_ADMITTED: u32 = 1 << 20;

/// An id that one or more rows of a column have.
#[derive(Clone, Copy, Debug)]
pub struct DistinctId {
    start: u32,
    end: u32,
    /// XXH3 of the id.
    pub hash: u64,
    /// How often the batch's samples have the id. Rows that repeat an earlier sample do not count.
    pub occurrences: u32,
}

/// One term of a row's pooled embedding.
#[derive(Clone, Copy, Debug)]
pub struct WeightedId {
    /// An index into [`FeatureColumn::distinct`].
    pub id: u32,
    pub weight: f32,
}

/// One feature's weighted ids for every row of a batch. The empty id stands for a missing value.
#[derive(Clone, Debug, Default)]
pub struct FeatureColumn {
    bytes: Vec<u8>,
    pub distinct: Vec<DistinctId>,
    items: Vec<WeightedId>,
    /// Where each row's items end.
    ends: Vec<u32>,
    /// For each row, whether it has no id, or only the empty one.
    missing: Vec<bool>,
    /// The values of a number whose scale is yet to be fitted, or the [raw numbers](super::FeatureEncoding::raw_numbers) of all rows.
    pub unscaled: Vec<f64>,
    /// The empty id, once it has been [added](Self::add_empty_id).
    empty_id: Option<WeightedId>,
    /// Set once a history has been linked with its candidate.
    pub attended: Option<Box<AttendedHistory>>,
}

impl FeatureColumn {
    pub fn id(&self, distinct: &DistinctId) -> &[u8] {
        &self.bytes[distinct.start as usize..distinct.end as usize]
    }

    #[inline]
    pub fn is_missing(&self, row: usize) -> bool {
        self.missing[row]
    }

    pub fn missing_rows(&self) -> u64 {
        self.missing.iter().filter(|missing| **missing).count() as u64
    }

    pub fn rows(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[WeightedId] {
        &self.items
            [row.checked_sub(1).map_or(0, |before| self.ends[before]) as usize..self.ends[row] as usize]
    }

    /// Makes sure that the column has the empty id, and that it is admitted at once.
    pub fn add_empty_id(&mut self) {
        let found = self.distinct.iter().position(|distinct| distinct.start == distinct.end);
        let at = found.unwrap_or_else(|| {
            self.distinct.push(DistinctId { start: 0, end: 0, hash: xxh3_64(b""), occurrences: 0 });
            self.distinct.len() - 1
        });
        self.distinct[at].occurrences = ALWAYS_ADMITTED;
        self.empty_id = Some(WeightedId { id: at as u32, weight: 1.0 });
    }

    /// The ids of a row that lacks the feature.
    #[inline]
    pub fn empty_row(&self) -> &[WeightedId] {
        self.empty_id.as_slice()
    }

    /// The ids of a row, or the empty id if it has none.
    #[inline]
    pub fn row_or_empty(&self, row: usize) -> &[WeightedId] {
        if self.missing[row] { self.empty_row() } else { self.row(row) }
    }

    /// Gives every row the ids of the first.
    pub fn repeat_first_row(&mut self) {
        let Some((&length, &is_missing)) = self.ends.first().zip(self.missing.first()) else { return };
        let first = self.row(0);
        // Ids are numbered in the order in which they come.
        let ids = first.iter().map(|item| item.id as usize + 1).max();
        let items = first.repeat(self.ends.len());
        self.distinct.truncate(ids.unwrap_or(0));
        self.items = items;
        self.unscaled = self.unscaled[..self.unscaled.len() / self.ends.len()].repeat(self.ends.len());
        self.missing.fill(is_missing);
        (1..).zip(&mut self.ends).for_each(|(rows, end)| *end = rows * length);
    }

    /// A column with the same rows and other items, and no ids of its own.
    pub(super) fn with_items(&self, item: impl Fn(&WeightedId) -> WeightedId) -> Self {
        Self { items: self.items.iter().map(item).collect(), ends: self.ends.clone(), ..Self::default() }
    }

    /// Adds the distinct ids of another column to this one's, and returns the index that each has here.
    pub(super) fn include(&mut self, other: &Self) -> Vec<u32> {
        let mut builder = ColumnBuilder { column: std::mem::take(self), index: HashTable::new() };
        let ColumnBuilder { column, index } = &mut builder;
        for (slot, distinct) in (0..).zip(&column.distinct) {
            index.insert_unique(distinct.hash, slot, |slot| column.distinct[*slot as usize].hash);
        }
        let slots =
            other.distinct.iter().map(|distinct| builder.count(other.id(distinct), distinct.occurrences));
        let slots = slots.collect();
        *self = builder.column;
        slots
    }

    /// Adds one of `ids`, which the column must not have yet, to each row that is not missing.
    pub(super) fn append_to_rows(&mut self, ids: &[&[u8]], choice: impl Fn(usize) -> usize) {
        let counts = u32::from(self.distinct.iter().any(|distinct| distinct.occurrences > 0));
        let mut items = Vec::with_capacity(self.items.len() + self.ends.len());
        let mut ends = Vec::new();
        let mut builder = ColumnBuilder::default();
        for row in 0..self.ends.len() {
            items.extend_from_slice(self.row(row));
            if !self.is_missing(row) {
                let id = self.distinct.len() as u32 + builder.count(ids[choice(row)], counts);
                items.push(WeightedId { id, weight: 1.0 });
            }
            ends.push(items.len() as u32);
        }
        self.items = items;
        self.ends = ends;
        self.include(&builder.column);
    }
}

/// A history's ids in every row of a batch, as ids of its candidate's column.
#[derive(Clone, Debug)]
pub struct AttendedHistory {
    /// The index of the candidate's column.
    pub candidate: usize,
    /// Only the items of this column are used.
    pub ids: FeatureColumn,
}

/// Builds a column row by row, and finds the ids that repeat.
#[derive(Default)]
pub struct ColumnBuilder {
    pub column: FeatureColumn,
    /// From an id's hash to its index in `column.distinct`.
    index: HashTable<u32>,
}

impl ColumnBuilder {
    /// Starts an empty column, with room for about `rows` rows.
    pub fn start(&mut self, rows: usize) {
        let FeatureColumn { bytes, distinct, items, ends, missing, unscaled, .. } = &mut self.column;
        unscaled.clear();
        fn reset<T>(values: &mut Vec<T>, capacity: usize) {
            values.clear();
            values.reserve(capacity);
        }
        reset(bytes, 8 * rows);
        reset(distinct, rows);
        reset(items, rows);
        reset(ends, rows);
        reset(missing, rows);
        self.index.clear();
    }

    /// Adds a row with the ids that `fill` gives it. Each of them counts as this many `occurrences`.
    #[inline(always)]
    pub fn push_row(&mut self, occurrences: u32, fill: impl FnOnce(&mut RowBuilder<'_>)) {
        let mut row = RowBuilder { builder: self, occurrences, has_value: false };
        fill(&mut row);
        let is_missing = !row.has_value;
        self.column.missing.push(is_missing);
        self.column.ends.push(self.column.items.len() as u32);
    }

    /// Counts these `occurrences` of an id, and returns its index among the distinct ones.
    #[inline(always)]
    pub fn count(&mut self, id: &[u8], occurrences: u32) -> u32 {
        let Self { column, index } = self;
        let hash = xxh3_64(id);
        let same = |slot: &u32| {
            let distinct = &column.distinct[*slot as usize];
            distinct.hash == hash && same_id(column.id(distinct), id)
        };
        let slot = index.find(hash, same).copied().unwrap_or_else(|| {
            let slot = column.distinct.len() as u32;
            let start = column.bytes.len() as u32;
            column.bytes.extend_from_slice(id);
            column.distinct.push(DistinctId { start, end: column.bytes.len() as u32, hash, occurrences: 0 });
            index.insert_unique(hash, slot, |slot| column.distinct[*slot as usize].hash);
            slot
        });
        column.distinct[slot as usize].occurrences += occurrences;
        slot
    }
}

/// Takes the ids of the row that a [`ColumnBuilder`] is adding.
pub struct RowBuilder<'a> {
    builder: &'a mut ColumnBuilder,
    occurrences: u32,
    has_value: bool,
}

impl RowBuilder<'_> {
    /// Scales the weights of the ids so far, so that their sizes sum to at most 1.
    #[inline(always)]
    pub fn normalize(&mut self) {
        let FeatureColumn { items, ends, .. } = &mut self.builder.column;
        let items = &mut items[ends.last().map_or(0, |end| *end as usize)..];
        let total = items.iter().map(|item| item.weight.abs()).sum::<f32>().max(1.0);
        items.iter_mut().for_each(|item| item.weight /= total);
    }

    pub fn keep_unscaled(&mut self, number: f64) {
        self.builder.column.unscaled.push(number);
    }

    /// Adds an id by the index that [`ColumnBuilder::count`] gave it.
    #[inline(always)]
    pub fn add_counted(&mut self, id: u32, weight: f32) {
        self.has_value = true;
        self.builder.column.distinct[id as usize].occurrences += self.occurrences;
        self.builder.column.items.push(WeightedId { id, weight });
    }

    #[inline(always)]
    pub fn add(&mut self, id: &[u8], weight: f32) {
        self.has_value |= !id.is_empty();
        let id = self.builder.count(id, self.occurrences);
        self.builder.column.items.push(WeightedId { id, weight });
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

#[cfg(test)]
mod tests {

    use super::*;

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
}
