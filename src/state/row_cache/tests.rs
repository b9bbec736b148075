use proptest::prelude::*;

use super::*;
use crate::state::MemoryStore;

fn key(number: u32) -> Vec<u8> {
    format!("e/{number}").into()
}

/// Sets a row, or deletes it if the value is 0.
fn set(store: &dyn StateStore, number: u32, value: u8) {
    let mut writes = WriteBatch::default();
    if value == 0 {
        writes.delete(&key(number))
    } else {
        writes.put(&key(number), &[value])
    }
    store.write(&mut writes).unwrap();
}

fn is_cached(cache: &RowCache, number: u32) -> bool {
    let rows = cache.read();
    rows.find(xxh3_64(&key(number)), &key(number), rows.newest).is_some()
}

proptest! {
    #![proptest_config(crate::seeded(100))]

    #[test]
    fn every_generation_reads_its_own_rows_whatever_the_others_have_read(
        budget in prop::sample::select(&[0, 500, 1 << 20][..]),
        swaps in prop::collection::vec(
            (
                prop::collection::vec((0..8u32, 0..4u8), 0..4),
                any::<bool>(),
                prop::collection::vec((0..3usize, 0..8u32), 0..12),
            ),
            1..8,
        ),
    ) {
        let (cache, working, mut generations) = (Arc::new(RowCache::default()), MemoryStore::empty(), Vec::new());
        for (writes, knows_changes, reads) in swaps {
            writes.iter().for_each(|(number, value)| set(&*working, *number, *value));
            let store = working.snapshot();
            generations.insert(0, (cache.next_view(store.clone()), store.clone()));
            let changed = knows_changes.then(|| writes.iter().map(|(number, _)| key(*number)).collect());
            cache.advance(&*store, budget, changed).unwrap();
            for (age, number) in reads {
                let (view, store) = &generations[age % generations.len()];
                prop_assert_eq!(view.get(&key(number)).unwrap(), store.get(&key(number)).unwrap());
                prop_assert!(cache.read().bytes < budget + 2 * OVERHEAD);
            }
            cache.upkeep();
        }
    }
}

#[test]
fn a_swap_keeps_the_rows_warm_even_if_it_does_not_know_what_has_changed() {
    let cache = Arc::new(RowCache::default());
    let working = MemoryStore::empty();
    let first = cache.next_view(working.snapshot());
    cache.advance(&*working, 1 << 20, None).unwrap();
    (0..100).for_each(|number| assert_eq!(first.get(&key(number)).unwrap(), None));
    for value in 1..10 {
        (0..200).for_each(|number| set(&*working, number, value));
        let view = cache.next_view(working.snapshot());
        cache.advance(&*working, 1 << 20, (value % 2 == 0).then(|| (0..200).map(key).collect())).unwrap();
        assert!((0..200).all(|number| is_cached(&cache, number) == (number < 100)));
        assert_eq!(view.get(&key(7)).unwrap(), Some(vec![value]));
        // Only the last generation's rows are kept beside the new ones.
        assert_eq!(cache.read().tables.iter().map(HashTable::len).sum::<usize>(), 200);
    }
}

#[test]
fn no_reader_evicts_and_upkeep_drops_the_rows_that_were_used_longest_ago() {
    let cache = Arc::new(RowCache::default());
    let store = MemoryStore::empty();
    let view = cache.next_view(store.clone());
    cache.advance(&*store, 20_000 * (OVERHEAD + 7), None).unwrap();
    let read = |numbers: Range<u32>| numbers.for_each(|number| drop(view.get(&key(number)).unwrap()));
    let cached = |numbers: Range<u32>| numbers.filter(|number| is_cached(&cache, *number)).count();
    read(10_000..25_000);
    cache.upkeep();
    read(25_000..40_000);
    assert_eq!([cached(10_000..30_000), cached(30_000..40_000)], [20_000, 0]);
    cache.upkeep();
    assert!(cached(10_000..25_000) < 10_000 && cached(25_000..30_000) > 4990);
}
