//! A scratch directory to run the binary in, and a broker for it to talk to.

mod broker;
mod bucket;
mod everything;
pub mod pages;
mod ports;
mod process;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

pub use broker::{Broker, TIMEOUT};
pub use bucket::Minio;
pub use ports::free_port;
pub use process::{Finished, Running, wait_until};
use serde_json::Value;

pub const LOGS: &str = "--config postclick.toml --exposures exposures.jsonl --clicks clicks.jsonl --conversions conversions.jsonl";
pub const STREAMS: [&str; 3] = ["exposures", "clicks", "conversions"];
pub const ESTIMATORS: [&str; 11] = [
    "base",
    "oversampling",
    "esmm-ns",
    "esmm",
    "naive-imputation",
    "naive-ipw",
    "joint-dr",
    "heuristic-dr",
    "multi-ipw",
    "multi-dr",
    "multi-dr-error",
];
/// When the simulated shop opens, in milliseconds.
pub const START: i64 = 1_735_689_600_000;

pub struct Shop {
    directory: tempfile::TempDir,
    /// Variables that every command gets.
    pub environment: Vec<(String, String)>,
}

impl Shop {
    pub fn empty() -> Self {
        Self { directory: tempfile::tempdir().unwrap(), environment: Vec::new() }
    }

    /// Simulated logs, with twenty exposures a second, and settings for a small model.
    pub fn with(exposures: u64) -> Self {
        let shop = Self::empty();
        shop.ok(&format!(
            "simulate --output . --exposures {exposures} --test-rows 300 --ctr 0.3 --cvr 0.3 --ids 5000"
        ));
        shop.append("postclick.toml", "[model]\ndim = 4\nhidden = [16]\n[train]\nbatch = 128\n");
        shop
    }

    /// Changes the edition in the shop's settings.
    pub fn use_edition(&self, edition: u32) {
        self.write(
            "postclick.toml",
            self.read("postclick.toml").replace("edition = 3", &format!("edition = {edition}")),
        );
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn append(&self, name: &str, text: &str) {
        self.write(name, self.read(name) + text);
    }

    pub fn rows(&self, name: &str) -> Vec<Value> {
        lines(&self.read(name))
    }

    pub fn write_rows<'a>(&self, name: &str, rows: impl IntoIterator<Item = &'a Value>) {
        self.write(name, rows.into_iter().map(|row| format!("{row}\n")).collect::<String>());
    }

    /// Copies the events that `keep` picks by stream and seconds since the start, and returns the flags for them.
    pub fn part(&self, name: &str, keep: impl Fn(&str, f64) -> bool) -> String {
        for stream in STREAMS {
            let seconds = |row: &Value| (row["ts"].as_i64().unwrap() - START) as f64 / 1000.0;
            self.write_rows(
                &format!("{stream}.{name}"),
                self.rows(&format!("{stream}.jsonl")).iter().filter(|row| keep(stream, seconds(row))),
            );
        }
        LOGS.replace("jsonl", name)
    }

    /// Gives every other click a key that no exposure has, from so many seconds after the shop opened.
    pub fn break_click_keys(&self, from_seconds: i64) {
        let mut clicks = self.rows("clicks.jsonl");
        for click in clicks.iter_mut().step_by(2) {
            if click["ts"].as_i64().unwrap() >= START + 1000 * from_seconds {
                click["request_id"] = format!("x{}", click["request_id"]).into();
            }
        }
        self.write_rows("clicks.jsonl", &clicks);
    }

    /// The arguments are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_postclick"));
        command.args(arguments.split_whitespace()).current_dir(self.path("")).envs(self.environment.clone());
        command
    }

    pub fn spawn(&self, arguments: &str) -> Running {
        Running::start(self.command(arguments))
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> Finished {
        self.spawn(arguments).finish(0)
    }

    /// Returns stderr.
    #[track_caller]
    pub fn fails(&self, code: i32, arguments: &str) -> String {
        self.spawn(arguments).finish(code).stderr
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        self.ok(&format!("{arguments} --json")).json()
    }

    /// Replays all the logs with a flush.
    #[track_caller]
    pub fn replay(&self, checkpoint: &str, more: &str) -> Value {
        self.json(&format!("replay {LOGS} --flush --checkpoint {checkpoint} {more}"))
    }

    #[track_caller]
    pub fn predictions(&self, checkpoint: &str) -> String {
        self.ok(&format!("predict --checkpoint {checkpoint} test.jsonl")).stdout
    }

    /// The two have the same counts, apart from what was skipped, and the same predictions to the bit.
    #[track_caller]
    pub fn assert_same(&self, one: &str, other: &str) {
        let [one_counts, other_counts] =
            [one, other].map(|checkpoint| counts(&self.json(&format!("inspect --checkpoint {checkpoint}"))));
        assert_eq!(one_counts, other_counts);
        assert!(self.predictions(one) == self.predictions(other), "{one} and {other} predict differently");
    }

    /// The checkpoints in a directory, oldest first.
    pub fn checkpoints(&self, directory: &str) -> Vec<PathBuf> {
        let mut paths: Vec<_> = fs::read_dir(self.path(directory))
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().path())
            .collect();
        paths.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with("ckpt-"));
        paths.sort();
        paths
    }
}

pub fn lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A summary's counts without `skipped`, having checked that they are conserved.
#[track_caller]
pub fn counts(summary: &Value) -> Value {
    let mut kept = serde_json::json!({ "steps": summary["steps"] });
    for stream in STREAMS {
        let mut counts = summary[stream].clone();
        let sum: u64 = ["rejected", "duplicate", "orphan", "trained", "joined", "pending"]
            .iter()
            .filter_map(|key| counts[key].as_u64())
            .sum();
        assert_eq!(counts["read"], sum, "{summary}");
        counts["skipped"].take();
        kept[stream] = counts;
    }
    kept
}

/// Every file below a directory, with its contents.
pub fn tree(directory: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries
        .flat_map(
            |path| if path.is_dir() { tree(&path) } else { vec![(path.clone(), fs::read(path).unwrap())] },
        )
        .collect();
    files.sort();
    files
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

#[track_caller]
pub fn assert_says(text: &str, phrases: &[&str]) {
    phrases.iter().for_each(|phrase| assert!(text.contains(phrase), "{phrase:?} is not in:\n{text}"));
}
