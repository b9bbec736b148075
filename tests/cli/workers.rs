//! Several workers, started by a real `mpirun`. `scripts/test` builds with the `mpi` feature.

use crate::support::{LOGS, Running, Shop, assert_says};

#[test]
fn a_launch_that_would_start_lone_trainers_is_refused() {
    let shop = Shop::with(10);
    let launched = |size: &str, flags: &str| {
        let mut command = shop.command(&format!("replay {LOGS} --checkpoint c {flags}"));
        command.env("OMPI_COMM_WORLD_SIZE", size);
        Running::start(command).finish(2).stderr
    };
    assert_says(&launched("3", ""), &["3 processes", "--workers 3"]);
    assert_says(&launched("3", "--workers 1"), &["--workers is 1, but the job has 3"]);
    assert_says(&launched("1", "--workers 2"), &["mpirun -n 2"]);
    let hint = if cfg!(feature = "mpi") { "mpirun -n 2" } else { "--features mpi" };
    assert_says(&shop.fails(2, &format!("replay {LOGS} --checkpoint c --workers 2")), &[hint]);
    assert!(!shop.path("c").exists());
}

#[cfg(feature = "mpi")]
mod files;
#[cfg(feature = "mpi")]
mod hosts;
#[cfg(feature = "mpi")]
mod launcher;
#[cfg(feature = "mpi")]
mod topics;
