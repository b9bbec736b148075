//! `demo`: `simulate`, `produce`, `train` twice and `predict`, in a temporary directory.

use std::path::Path;

use clap::Args;
use indicatif::HumanCount;
use rdkafka::mocking::MockCluster;
use serde_json::{Map, json};

use super::flags::BrokerFlags;
use super::terminal::Terminal;
use crate::config::{EstimatorName, ScalarText, Settings, SettingsPurpose};
use crate::eval::report::{figure, table};
use crate::eval::{RowSource, ScoredRow, score};
use crate::ingest::{RecordRole, kafka};
use crate::state::Snapshot;
use crate::tools::produce::produce;
use crate::tools::simulate::{CONFIG, Simulation, TEST, logs};
use crate::train::{self, TrainInput, TrainJob};
use crate::types::{Error, IoContext, Result, Stream};

#[derive(Args)]
#[command(
    after_help = "Without --brokers, an embedded broker is used. With it, three topics are created and \
     then deleted.\n\nExample: postclick demo --brokers localhost:9092"
)]
pub struct DemoCommand {
    #[command(flatten)]
    brokers: BrokerFlags,
}

impl DemoCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let directory = tempfile::tempdir().context("create a temporary directory")?;
        let simulation = Simulation::DEFAULT;
        tracing::info!(
            "simulating {} exposures; half of the conversions come after their sample is trained",
            HumanCount(simulation.exposures)
        );
        let truth = terminal
            .with_progress("simulating", |_| {}, |_| simulation.write(directory.path()))?
            .true_cvr
            .unwrap_or(f64::NAN);

        let unique = directory.path().file_name().unwrap_or_default().to_string_lossy().replace(".tmp", "");
        let overrides = Stream::ALL
            .map(|stream| format!("{}.topic=postclick-demo-{unique}-{}", stream.name(), stream.plural()));
        let mut settings =
            Settings::load(&directory.path().join(CONFIG), &overrides, SettingsPurpose::Train)?;
        let embedded = self.brokers.brokers.is_none().then(|| embedded_broker(&mut settings)).transpose()?;
        self.brokers.apply(&mut settings);

        let paths = logs(directory.path()).map(|_, path| vec![path]);
        let produced = terminal.with_progress(
            "producing",
            |_| {},
            |control| produce(&settings, &paths, None, control),
        )?;
        let learn = |estimator| {
            Ok((
                estimator,
                mean_cvr(&settings, estimator, directory.path(), produced[Stream::Exposure].used, terminal)?,
            ))
        };
        let learned: Result<Vec<_>> =
            [EstimatorName::Base, EstimatorName::MultiDr].into_iter().map(learn).collect();
        if embedded.is_none() {
            kafka::delete_topics(&settings, &Stream::ALL.map(|stream| stream.topic(&settings)))
                .unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        print(truth, &learned?, terminal)
    }
}

fn embedded_broker(settings: &mut Settings) -> Result<impl Sized + use<>> {
    let failed = |error| Error::Kafka(format!("cannot start the embedded broker: {error}"));
    let cluster = MockCluster::new(1).map_err(failed)?;
    for stream in Stream::ALL {
        // The embedded broker keeps only 5 MiB per partition. With these counts, the compressed events fill
        // about a third of that.
        let partitions = match stream {
            Stream::Exposure => 32,
            Stream::Click => 2,
            _ => 1,
        };
        cluster.create_topic(stream.topic(settings), partitions, 1).map_err(failed)?;
    }
    let options = [("bootstrap.servers", cluster.bootstrap_servers()), ("linger.ms", "200".into())];
    settings.kafka.extend(options.map(|(key, value)| (key.to_owned(), ScalarText(value))));
    Ok(cluster)
}

/// Trains from the topics, and returns the mean predicted CVR over the test file.
fn mean_cvr(
    settings: &Settings,
    estimator: EstimatorName,
    directory: &Path,
    exposures: u64,
    terminal: &Terminal,
) -> Result<f64> {
    let mut settings = settings.clone();
    settings.model.estimator = estimator;
    settings.checkpoint.dir = directory.join(estimator.to_string());
    let job = TrainJob::whole(TrainInput::Kafka { stop_at_end: true });
    tracing::info!("training {estimator} from Kafka");
    let status = terminal.with_progress(
        &estimator.to_string(),
        |_| {},
        |control| {
            train::run(&settings, &job, control).and_then(|status| control.report(&status).map(|()| status))
        },
    )?;
    if status.counts[Stream::Exposure].used != exposures {
        return Err(Error::Kafka(format!(
            "the broker kept only {} of {exposures} exposures",
            status.counts[Stream::Exposure].read
        )));
    }
    let (mut sum, mut rows) = (0.0, 0.0);
    score(
        &Snapshot::open(&settings.checkpoint.dir)?,
        &settings,
        &RowSource::Files(vec![directory.join(TEST)]),
        RecordRole::Unlabelled.into(),
        |scored| {
            if let ScoredRow::Row { prediction, .. } = scored {
                sum += f64::from(prediction.cvr);
                rows += 1.0;
            }
            Ok(())
        },
    )?;
    Ok(sum / rows)
}

fn print(truth: f64, learned: &[(EstimatorName, f64)], terminal: &Terminal) -> Result<()> {
    let mut json = Map::from_iter([("true_cvr".to_owned(), json!(truth))]);
    let mut rows = vec![vec!["truth".to_owned(), figure(Some(truth)), String::new()]];
    for (estimator, cvr) in learned {
        let error = cvr / truth - 1.0;
        json.insert(estimator.to_string(), json!({ "cvr": cvr, "error": error }));
        rows.push(vec![estimator.to_string(), figure(Some(*cvr)), format!("{:+.1}%", 100.0 * error)]);
    }
    let table = table(["", "mean CVR", "error"], rows);
    let text = format!(
        "Conversion rate over all exposures, on held-out traffic:\n\n{table}\n\
         `base` learns from clicked rows alone; `multi-dr` corrects for who clicks."
    );
    terminal.print(json, &text)
}
