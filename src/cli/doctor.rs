//! The `doctor` command: what this binary and this machine have, and whether each device trains as the CPU does.

use clap::Args;
use serde_json::json;

use super::terminal::Terminal;
use crate::eval::report::table;
use crate::model::{CudaSupport, Kernel};
use crate::tools::doctor::{DeviceTrial, try_devices};
use crate::types::{Error, Result};

const FEATURES: [(&str, bool); 4] = [
    ("cuda", cfg!(feature = "cuda")),
    ("metal", cfg!(feature = "metal")),
    ("mpi", cfg!(feature = "mpi")),
    ("gssapi", cfg!(feature = "gssapi")),
];

#[derive(Args)]
#[command(after_help = "It exits with 1 if a device fails.\n\nExample: postclick doctor")]
pub struct DoctorCommand {
    /// How many steps to train the default model on each device. The large model takes a fortieth as many
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u64).range(10..=1_000_000))]
    steps: u64,
}

impl DoctorCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let features: Vec<_> =
            FEATURES.into_iter().filter_map(|(name, is_on)| is_on.then_some(name)).collect();
        let instructions: Vec<_> = Kernel::available().into_iter().map(Kernel::name).collect();
        let support = CudaSupport::probe();
        let threads = rayon::current_num_threads();
        let cuda = match &support {
            CudaSupport::Absent(reason) => format!("none, because {reason}"),
            CudaSupport::Devices(count) => count.to_string(),
            CudaSupport::Broken(cause) => cause.clone(),
        };
        let trials = try_devices(self.steps, |[size, device, precision]| {
            tracing::info!("training the {size} size on {device}, in {precision}")
        })?;
        let is_sound =
            trials.iter().all(|trial| trial.fault.is_none()) && !matches!(support, CudaSupport::Broken(_));

        let version = env!("CARGO_PKG_VERSION");
        let target = format!("{} {}", std::env::consts::ARCH, std::env::consts::OS);
        let text = format!(
            "postclick {version} for {target}, with the features: {}\nCPU: {threads} threads; {}\nNVIDIA GPUs: {cuda}\n\n{}",
            if features.is_empty() { "none".into() } else { features.join(", ") },
            instructions.join(", "),
            table(
                ["model", "steps", "device", "precision", "rows/s", "log loss", "gap to the CPU", "result"],
                trials.iter().map(row)
            ),
        );
        let json = json!({
            "version": version, "target": target, "features": features, "threads": threads, "instruction_sets": instructions,
            "cuda": cuda, "steps": self.steps, "devices": trials, "ok": is_sound,
        });
        terminal.print(json, &text)?;
        if is_sound {
            Ok(())
        } else {
            Err(Error::Input(
                "a device has failed; train with train.device=cpu, and report this output".into(),
            ))
        }
    }
}

fn row(trial: &DeviceTrial) -> Vec<String> {
    let shown = |figure: Option<f64>, show: fn(f64) -> String| figure.map_or("-".into(), show);
    vec![
        trial.size.into(),
        trial.steps.to_string(),
        trial.device.clone(),
        format!("{:?}", trial.precision).to_lowercase(),
        shown(trial.rows_per_second, |rate| format!("{:.0}k", rate / 1e3)),
        shown(trial.logloss, |loss| format!("{loss:.4}")),
        shown(trial.gap, |gap| format!("{gap:.0e}")),
        trial.fault.clone().unwrap_or("ok".into()),
    ]
}
