//! Connects to the MPI job that a launcher started, after checking that it has as many workers as `--workers`
//! says.

use super::Communicator;
use crate::types::{Error, Result, SHARDS, Span};

/// The environment variables in which Open MPI, other MPIs and `srun` say how many processes they started.
const SIZES: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];

/// A worker that has finished waits up to a second for the next heartbeat of the others.
const MIN_TIMEOUT: Span = Span::seconds(2);

/// Returns this process's communicator. `workers` and `timeout` are the values of their flags. The caller must call
/// [`Communicator::finalize`] before it exits.
pub fn launch(workers: Option<usize>, timeout: Span) -> Result<Communicator> {
    let started = SIZES.iter().find_map(|name| std::env::var(name).ok()?.parse::<usize>().ok());
    match (workers, started) {
        (None | Some(1), None | Some(1)) => Ok(Communicator::SINGLE),
        (None, Some(started)) => Err(Error::Settings(format!(
            "{started} processes were started, and each would train alone; add --workers {started}"
        ))),
        (Some(workers), _) if !(1..=SHARDS).contains(&workers) => {
            Err(Error::Settings(format!("--workers must be from 1 to {SHARDS}")))
        }
        (Some(workers), Some(started)) if workers != started => Err(wrong_worker_count(workers, started)),
        (Some(_), _) if timeout < MIN_TIMEOUT => {
            Err(Error::Settings(format!("--worker-timeout must be at least {MIN_TIMEOUT}")))
        }
        (Some(workers), _) => connect(workers, timeout),
    }
}

fn wrong_worker_count(workers: usize, started: usize) -> Error {
    Error::Settings(format!(
        "--workers is {workers}, but the job has {started}; start it with `mpirun -n {workers} postclick …`"
    ))
}

/// Starts MPI, and checks the job's size again: under a launcher that MPI does not know, each process finds
/// itself alone.
#[cfg(feature = "mpi")]
fn connect(workers: usize, timeout: Span) -> Result<Communicator> {
    let comm = super::mpi::connect(timeout)?;
    if comm.size() == workers {
        return Ok(comm);
    }
    comm.finalize(0);
    Err(wrong_worker_count(workers, comm.size()))
}

#[cfg(not(feature = "mpi"))]
fn connect(_: usize, _: Span) -> Result<Communicator> {
    Err(Error::Settings("--workers needs a binary that was built with `--features mpi`".into()))
}
