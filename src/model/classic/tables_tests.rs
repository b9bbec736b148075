use std::sync::Arc;

use super::*;
use crate::features::{ColumnEncoder, FeatureKind};
use crate::state::{MemoryStore, keys};
use crate::types::RngKey;

/// One `id` feature of dim 2.
struct TestTable {
    settings: Settings,
    store: Arc<MemoryStore>,
    embeddings: TowerTables,
}

impl TestTable {
    fn new(overrides: &[&str]) -> Self {
        Self::open(
            Settings::with(&[&["model.dim=2"], overrides].concat()),
            MemoryStore::empty(),
            EventTime::MIN,
        )
    }

    fn open(settings: Settings, store: Arc<MemoryStore>, clock: EventTime) -> Self {
        let mut embeddings = TowerTables::open(&settings, clock, store.clone());
        embeddings.tables.preload().unwrap();
        Self { embeddings, settings, store }
    }

    fn restarted(mut self) -> Self {
        self.embeddings.tables.save().unwrap();
        Self::open(self.settings, self.store.snapshot(), self.embeddings.tables.clock())
    }

    fn gather(&mut self, ids: &[impl AsRef<str>], second: Option<i64>) -> (Vec<FeatureColumn>, Vec<f32>) {
        let rows: Vec<_> =
            ids.iter().map(|id| [&[id.as_ref().len() as u8], id.as_ref().as_bytes()].concat()).collect();
        let columns = ColumnEncoder::new([FeatureKind::Id]).encode(rows.iter().map(|row| (&row[..], true)));
        let mut inputs = [Vec::new()];
        let training = second
            .map(|second| TrainingLookup { time: EventTime::from_millis(1000 * second), is_repeat: false });
        self.embeddings.tables.fetch(&columns, training).unwrap();
        self.embeddings.pool(&columns, ids.len(), &mut inputs);
        (columns, inputs.concat())
    }

    fn train(&mut self, ids: &[impl AsRef<str>], second: i64) {
        let (columns, input) = self.gather(ids, Some(second));
        assert!(self.embeddings.backward(&columns, &[input.iter().map(|value| value + 1.0).collect()]));
        self.embeddings.update(second as u64 + 1, &Communicator::SINGLE).unwrap();
    }

    fn get(&mut self, id: &str) -> Vec<f32> {
        self.gather(&[id], None).1
    }
}

#[test]
fn unseen_and_missing_ids_share_a_row_that_starts_at_zero() {
    let mut table = TestTable::new(&[]);
    table.train(&["a"], 0);
    assert_eq!(table.get("b"), [0.0; 2]);
    table.train(&[""], 1);
    assert_ne!(table.get(""), [0.0; 2]);
    assert_eq!(table.get("b"), table.get(""));
    assert_ne!(table.get("a"), table.get(""));
}

#[test]
fn a_new_row_depends_on_the_seed_and_the_id_alone() {
    let first =
        |seed, ids: &[&str]| TestTable::new(&[seed]).gather(ids, Some(0)).1.split_off(2 * ids.len() - 2);
    assert_eq!(first("train.seed=1", &["a"]), first("train.seed=1", &["b", "c", "a"]));
    assert_ne!(first("train.seed=1", &["a"]), first("train.seed=2", &["a"]));
    assert_ne!(first("train.seed=1", &["a"]), first("train.seed=1", &["b"]));
}

/// With this many ids, some pairs are sure to have the same 32-bit tag in the index.
#[test]
fn no_two_ids_share_a_row() {
    let mut table = TestTable::new(&[]);
    let ids = (0..300_000).map(|id| id.to_string()).collect::<Vec<_>>();
    let tags: std::collections::HashSet<_> =
        ids.iter().map(|id| xxhash_rust::xxh3::xxh3_64(id.as_bytes()) as u32).collect();
    assert!(tags.len() < ids.len());
    ids.chunks(5000).for_each(|ids| table.train(ids, 0));
    // There is the shared row too.
    assert_eq!(table.embeddings.tables.resident(), ids.len() + 1);
}

#[test]
fn rows_that_are_written_ahead_of_a_save_leave_it_little_and_none_is_lost() {
    let mut table = TestTable::new(&["model.dim=64"]);
    let ids = (0..60_000).map(|id| id.to_string()).collect::<Vec<_>>();
    table.train(&ids, 0);
    let before = table.embeddings.tables.unsaved_bytes();
    while !table.embeddings.tables.is_ready_to_save() {
        table.embeddings.tables.write_next_shards().unwrap();
    }
    assert!((1..before / 5 * 3).contains(&table.embeddings.tables.unsaved_bytes()));
    table.train(&ids[..1000], 1);
    let expected = table.gather(&ids, None).1;
    assert!(table.restarted().gather(&ids, None).1 == expected);
}

#[test]
fn an_id_is_admitted_at_its_nth_sighting_across_restarts() {
    let mut table = TestTable::new(&["embedding.admit=3"]);
    table.train(&["a", "a"], 0);
    assert_eq!(table.get("a"), table.get(""));
    let mut table = table.restarted();
    table.train(&["a", "b"], 1);
    assert_ne!(table.get("a"), table.get(""));
    assert_eq!(table.get("b"), table.get(""));
}

#[test]
fn an_id_expires_in_event_time_and_then_starts_anew() {
    let mut table = TestTable::new(&["embedding.ttl=100s"]);
    let initial = table.gather(&["a"], Some(0)).1;
    table.train(&["a", "c"], 0);
    table.train(&["b"], 100);
    assert_ne!(table.get("a"), table.get(""));
    let mut table = table.restarted();
    table.train(&["b"], 101);
    assert_eq!(table.get("a"), table.get(""));
    assert_eq!(table.gather(&["a"], Some(102)).1, initial);
    table.train(&["b"], 150);
    // The third is the shared row.
    assert_eq!(table.restarted().store.count(keys::EMBEDDINGS), 3);
}

#[test]
fn results_do_not_depend_on_the_budget() {
    let id = |rng: RngKey| format!("{:x>1$}", rng.below(3000), 1 + rng.below(3000) as usize % 30);
    for optimizer in ["train.embedding_optimizer=adagrad", "train.embedding_optimizer=adam"] {
        let rows = ["embedding.memory=1GB", "embedding.memory=40kB"].map(|memory| {
            let mut table = TestTable::new(&[memory, optimizer, "embedding.admit=2", "embedding.ttl=60s"]);
            for step in 0..200 {
                table.train(
                    &(0..100).map(|at| id(RngKey::seeded(step).at(at))).collect::<Vec<_>>(),
                    step as i64,
                );
                assert!(table.embeddings.tables.bytes() < table.settings.embedding.memory.0 + 15_000);
                table = if step % 70 == 69 { table.restarted() } else { table };
            }
            (0..5000).flat_map(|at| table.get(&id(RngKey::seeded(at)))).collect::<Vec<_>>()
        });
        assert!(rows[0] == rows[1]);
    }
}

#[test]
fn saving_writes_only_the_rows_that_changed() {
    let mut table = TestTable::new(&[]);
    for (ids, writes) in [(0..1000, 1001), (0..10, 11)] {
        // Every step touches the shared row.
        table.train(&ids.map(|id| id.to_string()).collect::<Vec<_>>(), 0);
        table.embeddings.tables.save().unwrap();
        assert_eq!(table.store.take_writes(), writes);
    }
    table.embeddings.tables.save().unwrap();
    assert_eq!(table.store.take_writes(), 0);
}
