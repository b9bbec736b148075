//! Several workers train from a real broker.

use crate::support::{Broker, LOGS, STREAMS, Shop, wait_until};

const TRAIN: &str = "train --config postclick.toml";
/// The sums of a step differ in their last bits, and later steps magnify that.
const ROUNDING: f64 = 5e-3;

/// The topics have unlike numbers of partitions.
fn shop(broker: &Broker, name: &str, exposures: u64, partitions: [i32; 3]) -> Shop {
    let shop = Shop::with(exposures);
    broker.serve(&shop, name);
    STREAMS
        .iter()
        .zip(partitions)
        .for_each(|(stream, count)| broker.create(&format!("{name}.{stream}"), count));
    shop
}

#[test]
fn any_number_of_workers_gives_the_model_of_the_files() {
    let broker = Broker::shared();
    let shop = shop(&broker, "workers", 8000, [5, 2, 1]);
    shop.ok(&format!("produce {LOGS}"));
    shop.replay("files", "");
    for workers in 1..=3 {
        shop.on(workers, &format!("{TRAIN} --stop-at-end --flush --checkpoint kafka{workers}"));
        shop.assert_alike("files", &format!("kafka{workers}"), ROUNDING);
    }
    shop.on(3, &format!("replay {LOGS} --flush --checkpoint files3"));
    shop.assert_same("files3", "kafka3");
}

#[test]
fn killing_a_worker_and_resuming_on_fewer_loses_and_repeats_nothing() {
    let broker = Broker::shared();
    let shop = shop(&broker, "shrinking", 12_000, [4, 3, 2]);
    let settings = "--set join.window=30s --set embedding.admit=3 --set source.quiet=1h --set source.idle=1h";
    shop.replay("unbroken", settings);
    let trained = || shop.json("inspect --checkpoint c")["exposures"]["trained"].as_u64().unwrap();
    let mut before = 0;
    for (workers, range) in [(3, 0.0..200.0), (2, 200.0..400.0)] {
        shop.ok(&format!(
            "produce {}",
            shop.part("part", |_, seconds| seconds < range.end
                && (range.start == 0.0 || seconds >= range.start))
        ));
        let mut job =
            shop.launch(workers, &format!("{TRAIN} --checkpoint c {settings} --set checkpoint.every=10ms"));
        job.0.wait_for_log("wrote");
        wait_until("it has trained", || trained() > before);
        job.lose_a_worker();
        before = trained();
    }
    shop.ok(&format!("produce {}", shop.part("part", |_, seconds| seconds >= 400.0)));
    shop.ok(&format!("{TRAIN} --checkpoint c {settings} --stop-at-end --flush"));
    shop.assert_alike("unbroken", "c", ROUNDING);
}

#[test]
fn a_worker_with_no_partition_keeps_step_and_quiet_topics_are_trained_to_their_end() {
    let broker = Broker::shared();
    let shop = shop(&broker, "unassigned", 2000, [1, 1, 1]);
    shop.ok(&format!("produce {LOGS}"));
    let settings = "--set join.window=1s --set join.disorder=1s --set join.skew=0s --set source.quiet=1s --set train.max_wait=1s";
    let mut job = shop.launch(4, &format!("{TRAIN} --checkpoint c --metrics 127.0.0.1:0 {settings}"));
    job.0.wait_for_count("exposures", "trained", 2000);
    job.lose_a_worker();
}
