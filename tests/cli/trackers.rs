//! The recipes in `examples/trackers`, whose events all tell of the same visits.

use std::fs;

use crate::init::guess_and_train;
use crate::support::pages::joined;
use crate::support::{Shop, repository};

#[test]
fn every_trackers_events_join_by_its_recipe_and_by_init() {
    let count = |file: &str, mark: &str| {
        fs::read_to_string(repository("examples/trackers/debezium").join(file)).unwrap().matches(mark).count()
    };
    let visits =
        [count("impressions.jsonl", "\n"), count("clicks.jsonl", "\n"), count("orders.jsonl", r#""op":"c""#)];
    for tracker in ["segment", "ga4", "snowplow", "algolia", "ubi", "metarank", "debezium"] {
        let shop = Shop::empty();
        for file in fs::read_dir(repository("examples/trackers").join(tracker)).unwrap().flatten() {
            fs::copy(file.path(), shop.path(&file.file_name().to_string_lossy())).unwrap();
        }
        let by_init = guess_and_train(&shop, ".", "").2;
        let recipe = shop.read("postclick.toml");
        let by_recipe = shop.ok(&format!(
            "{} --json",
            recipe.lines().find_map(|line| line.strip_prefix("#   postclick")).unwrap()
        ));
        assert!(!by_recipe.stderr.contains("is missing from all"), "{tracker}: {}", by_recipe.stderr);
        for summary in [by_init, by_recipe.json()] {
            assert_eq!(joined(&summary), visits, "{tracker}");
            let rejected =
                ["exposures", "clicks", "conversions"].map(|stream| summary[stream]["rejected"].as_u64());
            assert_eq!(rejected, [Some(0); 3], "{tracker}");
        }
    }
}
