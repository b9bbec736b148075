//! Connects to the MPI job that a launcher started, after checking that it has as many workers as `--workers`
//! says.

use super::Communicator;
use crate::types::{Error, Result, SHARDS};

/// The environment variables in which Open MPI, other MPIs and `srun` say how many processes they started.
const SIZES: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];

/// Returns this process's communicator. `workers` is the value of `--workers`. The caller must call
/// [`Communicator::finalize`] before it exits.
pub fn launch(workers: Option<usize>) -> Result<Communicator> {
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
        (Some(workers), _) => connect(workers),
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
fn connect(workers: usize) -> Result<Communicator> {
    let comm = super::mpi::connect()?;
    if comm.size() == workers {
        return Ok(comm);
    }
    comm.finalize(0);
    Err(wrong_worker_count(workers, comm.size()))
}

#[cfg(not(feature = "mpi"))]
fn connect(_: usize) -> Result<Communicator> {
    Err(Error::Settings("--workers needs a binary that was built with `--features mpi`".into()))
}
