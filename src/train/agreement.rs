//! Checks that all workers were started alike. Otherwise they could wait for each other for ever, or train on nonsense.

use std::collections::BTreeMap;

use serde_json::json;

use super::TrainJob;
use super::input::TrainInput;
use crate::config::Settings;
use crate::types::{Error, Result};

/// The settings that may differ between workers, because they do not change what is computed.
const LOCAL: [&str; 6] =
    ["checkpoint.dir", "embedding.memory", "join.memory", "rejected.file", "train.device", "train.threads"];

/// Compares the workers' settings and flags, and fails on all of them with the first difference. Every worker
/// must call this at the same point.
pub fn check(settings: &Settings, job: &TrainJob) -> Result<()> {
    let all = job.comm.all_gather(launch_options(settings, job))?;
    for (worker, own) in all.iter().enumerate() {
        if let Some(name) = own.keys().chain(all[0].keys()).find(|name| own.get(*name) != all[0].get(*name)) {
            let [own, first] =
                [own, &all[0]].map(|options| options.get(name).map_or("absent", String::as_str));
            return Err(Error::Settings(format!(
                "{name} is {own} on worker {worker}, but {first} on worker 0; start all workers alike"
            )));
        }
    }
    Ok(())
}

fn launch_options(settings: &Settings, job: &TrainJob) -> BTreeMap<String, String> {
    let input = match &job.input {
        TrainInput::Kafka { stop_at_end: true } => "topics, to their end".into(),
        TrainInput::Kafka { .. } => "topics".into(),
        TrainInput::Logs(paths) => format!("{:?} logs", paths.values().map(Vec::len).collect::<Vec<_>>()),
        TrainInput::Joined(paths) => format!("{} joined files", paths.len()),
        TrainInput::Decoded { .. } => "decoded files".into(),
    };
    let command = [
        ("the version", env!("CARGO_PKG_VERSION").into()),
        ("the input", input),
        ("--from and --until", format!("{} and {} µs", job.bounds.from.0, job.bounds.until.0)),
        ("--flush", job.flush.to_string()),
        ("--warm-start", job.warm_start.is_some().to_string()),
        ("--keep-positions", job.keep_positions.to_string()),
    ];
    let mut options = BTreeMap::from(command.map(|(name, value)| (name.to_owned(), value)));
    for (section, keys) in json!(settings).as_object().into_iter().flatten() {
        let keys = keys.as_object().into_iter().flatten();
        options.extend(keys.map(|(key, value)| (format!("{section}.{key}"), value.to_string())));
    }
    options.retain(|name, _| !LOCAL.contains(&name.as_str()));
    options
}
