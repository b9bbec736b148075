//! Stderr and signals: logs, the live status line, and the request to stop.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Once};
use std::time::{Duration, Instant};

use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde_json::Value;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::writer::MakeWriterExt;

use crate::train::{RunControl, TrainStatus};
use crate::types::{IoContext, Result, Stream};

/// Without a terminal, the status is logged this often.
const LOG_EVERY: Duration = Duration::from_secs(10);
const BAR_STEPS: u64 = 10_000;

static STOP: AtomicBool = AtomicBool::new(false);
static PROGRESS_SILENCED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    #[default]
    Plain,
    /// One JSON object per line
    Json,
}

/// The process's logs, progress bar and output format.
pub struct Terminal {
    /// Whether results are wanted as JSON.
    pub json: bool,
    format: LogFormat,
    bar: ProgressBar,
    /// The last phase shown, and when the status was last logged.
    shown: Mutex<(String, Instant)>,
    pub(super) host: Option<HostProgram>,
}

/// The program that a command runs in, which has the signals, the logs and stdout to itself.
pub(super) struct HostProgram {
    stop: Arc<AtomicBool>,
    pub result: Mutex<Value>,
}

/// Writes log lines above the status line.
struct LogWriter(ProgressBar);

impl Write for LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // A closed stderr must not stop the work, so the error is ignored.
        _ = self.0.suspend(|| io::stderr().write_all(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Terminal {
    /// Sets up logging. `throwaway` says that the command's checkpoints are temporary, and not worth a log
    /// line each.
    pub fn start(format: LogFormat, json: bool, throwaway: bool) -> Self {
        let live = io::stderr().is_terminal() && format == LogFormat::Plain;
        let bar = ProgressBar::with_draw_target(
            None,
            if live { ProgressDrawTarget::stderr() } else { ProgressDrawTarget::hidden() },
        );
        let bar = bar.with_style(style(""));
        let above = bar.clone();
        let writer = move || LogWriter(above.clone());
        let filter = EnvFilter::try_from_env("POSTCLICK_LOG").unwrap_or_else(|_| {
            EnvFilter::new(if throwaway {
                "info,checkpoint=warn,postclick::model=warn,postclick::train=warn"
            } else {
                "info,object_store=warn"
            })
        });
        let logs =
            tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_ansi(live).with_writer(
                writer.with_filter(|line| {
                    !PROGRESS_SILENCED.load(Ordering::Relaxed) || *line.level() != Level::INFO
                }),
            );
        match format {
            LogFormat::Json => logs.json().flatten_event(true).init(),
            LogFormat::Plain if live => logs.without_time().init(),
            LogFormat::Plain => logs.init(),
        }
        Self { json, format, bar, shown: Mutex::new((String::new(), Instant::now())), host: None }
    }

    /// A terminal that shows nothing, and keeps the command's result.
    pub fn embedded(stop: Arc<AtomicBool>) -> Self {
        Self {
            json: true,
            format: LogFormat::Plain,
            bar: ProgressBar::hidden(),
            shown: Mutex::new((String::new(), Instant::now())),
            host: Some(HostProgram { stop, result: Mutex::default() }),
        }
    }

    pub fn into_result(self) -> Value {
        self.host.and_then(|host| host.result.into_inner().ok()).unwrap_or_default()
    }

    /// Hides progress and informational logs, as on every worker but the root. Warnings are still shown.
    pub fn silence_progress(&self) {
        PROGRESS_SILENCED.store(true, Ordering::Relaxed);
        self.bar.set_draw_target(ProgressDrawTarget::hidden());
    }

    pub fn fail(&self, error: impl std::fmt::Display) {
        match self.format {
            LogFormat::Json => tracing::error!("{error}"),
            LogFormat::Plain => _ = writeln!(io::stderr(), "error: {error}"),
        }
    }

    /// Runs `work`, and shows its progress under the label `doing`. Each status also goes to `also`. SIGINT
    /// and SIGTERM ask the work to stop.
    pub fn with_progress<T>(
        &self,
        doing: &str,
        also: impl Fn(&TrainStatus) + Sync,
        work: impl FnOnce(&RunControl<'_>) -> Result<T>,
    ) -> Result<T> {
        let stop = match &self.host {
            Some(host) => &host.stop,
            None => listen_for_signals().map(|()| &STOP)?,
        };
        let observe = |status: &TrainStatus| {
            also(status);
            self.show(doing, status);
        };
        let result = work(&RunControl { stop, observe: &observe });
        self.bar.set_style(style(""));
        self.bar.finish_and_clear();
        if let Ok(mut shown) = self.shown.lock() {
            shown.0.clear();
        }
        result
    }

    fn show(&self, doing: &str, status: &TrainStatus) {
        let Ok(mut shown) = self.shown.lock() else { return };
        let (phase, done) =
            status.reading.map_or((doing, status.backlog.done), |share| ("reading", Some(share)));
        if shown.0 != phase {
            shown.0 = phase.to_owned();
            self.bar.reset();
            self.bar.set_length(BAR_STEPS);
            self.bar.set_prefix(phase.to_owned());
            self.bar.set_style(style(if done.is_some() {
                "{prefix} [{bar:16}] {percent}%, {eta} left  {wide_msg}"
            } else {
                "{spinner} {prefix}  {wide_msg}"
            }));
        }
        if !self.bar.is_hidden() {
            self.bar.set_position((done.unwrap_or(0.0) * BAR_STEPS as f64) as u64);
            self.bar.set_message(line(status));
            self.bar.tick();
        } else if shown.1.elapsed() >= LOG_EVERY {
            shown.1 = Instant::now();
            tracing::info!(
                "{phase}{}  {}",
                done.map_or(String::new(), |done| format!(" {:.0}%", 100.0 * done)),
                line(status)
            );
        }
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template)
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ")
}

fn line(status: &TrainStatus) -> String {
    let TrainStatus { counts, metrics, backlog, .. } = status;
    let auc = |name, auc: Option<f64>| auc.map(|auc| format!("{name} AUC {auc:.3}"));
    let recent = metrics.recent.as_ref();
    let parts = [
        (backlog.disconnected || backlog.stuck).then(|| "waiting for Kafka".to_owned()),
        status.reading.is_none().then(|| format!("{} exposures", HumanCount(counts[Stream::Exposure].read))),
        (metrics.steps > 0).then(|| format!("step {}", HumanCount(metrics.steps))),
        recent.and_then(|recent| auc("CTR", recent.ctr.auc)),
        recent.and_then(|recent| auc("CVR", recent.cvr.auc)),
        (!backlog.lag.is_empty())
            .then(|| format!("lag {}", HumanCount(backlog.lag.iter().map(|(.., lag)| *lag as u64).sum()))),
        status.watermark.date().map(|date| format!("at {}", date.strftime("%F %TZ"))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// The first signal asks for a checkpoint and an exit. A second one exits at once, which is safe too.
fn listen_for_signals() -> Result<()> {
    static LISTENING: Once = Once::new();
    let listen = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (mut interrupt, mut terminate) = runtime.block_on(async {
            io::Result::Ok((signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?))
        })?;
        std::thread::spawn(move || {
            let mut next = || {
                runtime.block_on(async {
                    tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
                })
            };
            next();
            STOP.store(true, Ordering::Relaxed);
            tracing::info!("stopping; signal again to exit at once");
            // `timeout` and some supervisors signal both the process and its group, so a signal that follows
            // at once counts as the same one.
            let first = Instant::now();
            while first.elapsed() < Duration::from_millis(500) {
                next();
            }
            signal_hook::low_level::exit(1);
        });
        Ok(())
    };
    let mut result = Ok(());
    LISTENING.call_once(|| result = listen());
    result.context("listen for signals")
}
