//! `mpirun`, on this machine alone.

use std::process::Command;

use serde_json::Value;

use crate::support::{Running, Shop, counts, lines};

const FLAGS: &str =
    "--oversubscribe --bind-to none --allow-run-as-root --mca btl self,vader --mca oob_tcp_if_include lo";

/// A job whose workers end with it.
pub struct Job(pub Running);

impl Shop {
    pub fn launch(&self, workers: usize, arguments: &str) -> Job {
        let mut command = Command::new("mpirun");
        command.args(FLAGS.split(' ')).args(["-n", &workers.to_string(), env!("CARGO_BIN_EXE_postclick")]);
        let arguments = format!("{arguments} --json --workers {workers} --set train.threads=1");
        // Two launchers that start at once race to make the same directory.
        command.args(arguments.split_whitespace()).current_dir(self.path("")).env("TMPDIR", self.path(""));
        Job(Running::start(command))
    }

    /// Returns the summary.
    #[track_caller]
    pub fn on(&self, workers: usize, arguments: &str) -> Value {
        self.launch(workers, arguments).0.finish(0).json()
    }

    /// The two have the same counts and the same ids, and predict the same to within `tolerance`.
    #[track_caller]
    pub fn assert_alike(&self, one: &str, other: &str, tolerance: f64) {
        let [a, b] = [one, other].map(|checkpoint| self.json(&format!("inspect --checkpoint {checkpoint}")));
        assert_eq!((counts(&a), &a["embeddings"]), (counts(&b), &b["embeddings"]));
        let [a, b] = [one, other].map(|checkpoint| lines(&self.predictions(checkpoint)));
        let gap = |a: &Value, b: &Value| (a.as_f64().unwrap_or(0.0) - b.as_f64().unwrap_or(0.0)).abs();
        let widest = a
            .iter()
            .zip(&b)
            .flat_map(|(a, b)| ["ctr", "cvr"].map(|task| gap(&a[task], &b[task])))
            .fold(0.0, f64::max);
        assert!(a.len() == b.len() && widest <= tolerance, "{one} and {other} differ by {widest}");
    }
}

impl Job {
    pub fn workers(&self) -> Vec<String> {
        let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.0.id())).unwrap();
        children.split_whitespace().map(str::to_owned).collect()
    }

    /// Kills the last worker, which must bring the whole job down.
    pub fn lose_a_worker(self) {
        let workers = self.workers();
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -KILL {}", workers[workers.len() - 1])])
                .status()
                .unwrap()
                .success()
        );
        self.0.finish(137);
        let runs = |worker: &String| {
            std::fs::read_to_string(format!("/proc/{worker}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
        };
        crate::support::wait_until("the others have ended", || !workers.iter().any(runs));
    }
}
