//! `postclick._native`: the Rust library, with plain arguments and results. `postclick/__init__.py` wraps it in
//! the Python API. Every call releases the GIL while it works.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_pyarrow::PyArrowType;
use postclick::Rows;
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyByteArray;

/// The warnings that the reader has logged since the last call returned. They are passed to Python's
/// `warnings`.
static WARNINGS: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// The log writer that collects into [`WARNINGS`].
struct Warnings;

impl std::io::Write for Warnings {
    fn write(&mut self, text: &[u8]) -> std::io::Result<usize> {
        WARNINGS.lock().unwrap_or_else(PoisonError::into_inner).write(text)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Runs `work` without the GIL, and turns its warnings and its error into Python's.
fn call<T: Send>(py: Python<'_>, work: impl FnOnce() -> Result<T, postclick::Error> + Send) -> PyResult<T> {
    let result = py.detach(work);
    let warnings = std::mem::take(&mut *WARNINGS.lock().unwrap_or_else(PoisonError::into_inner));
    for warning in String::from_utf8_lossy(&warnings).lines() {
        py.import("warnings")?.call_method1("warn", (warning.trim(), py.None(), 2))?;
    }
    result.map_err(|error| {
        if error.is_bad_input() {
            PyValueError::new_err(error.to_string())
        } else {
            PyOSError::new_err(error.to_string())
        }
    })
}

fn floats(py: Python<'_>, values: impl IntoIterator<Item = f32>) -> Bound<'_, PyByteArray> {
    PyByteArray::new(py, &values.into_iter().flat_map(f32::to_ne_bytes).collect::<Vec<_>>())
}

type Batches = PyArrowType<Vec<RecordBatch>>;
/// The ids, whether each has an embedding of its own, the length of a vector, and the vectors as bytes.
type Embeddings<'py> = (Vec<String>, Vec<bool>, usize, Bound<'py, PyByteArray>);

#[pyclass(frozen)]
struct Checkpoint(postclick::Checkpoint);

#[pymethods]
impl Checkpoint {
    #[new]
    fn new(py: Python<'_>, path: PathBuf, overrides: Vec<String>) -> PyResult<Self> {
        call(py, || postclick::Checkpoint::open(path)?.with(&overrides).map(Self))
    }

    fn path(&self) -> PathBuf {
        self.0.path().into()
    }

    fn step(&self) -> u64 {
        self.0.step()
    }

    fn inspect(&self, py: Python<'_>) -> PyResult<String> {
        call(py, || self.0.inspect().map(|json| json.to_string()))
    }

    fn reads(&self, py: Python<'_>, columns: Vec<String>, group_by: Option<&str>) -> PyResult<Vec<bool>> {
        call(py, || self.0.reads(columns, group_by))
    }

    /// The names of the outputs, and each row's as bytes.
    fn predict<'py>(
        &self,
        py: Python<'py>,
        batches: Batches,
    ) -> PyResult<(Vec<String>, Bound<'py, PyByteArray>)> {
        let outputs = call(py, || self.0.predict_outputs(&Rows::arrow(batches.0)))?;
        Ok((outputs.names, floats(py, outputs.values)))
    }

    fn evaluate(&self, py: Python<'_>, batches: Batches, group_by: Option<&str>) -> PyResult<String> {
        call(py, || self.0.evaluate(&Rows::arrow(batches.0), group_by).map(|json| json.to_string()))
    }

    fn embeddings<'py>(
        &self,
        py: Python<'py>,
        feature: &str,
        ids: Option<Vec<String>>,
        table: u8,
    ) -> PyResult<Embeddings<'py>> {
        let found = call(py, || self.0.embeddings(feature, ids.as_deref(), table))?;
        Ok((found.ids, found.known, found.dim, floats(py, found.vectors)))
    }
}

#[pyclass]
struct Follow(postclick::Follow, Vec<String>);

#[pymethods]
impl Follow {
    #[new]
    fn new(directory: PathBuf, overrides: Vec<String>) -> Self {
        Self(postclick::Checkpoint::follow(directory), overrides)
    }

    fn try_next(&mut self, py: Python<'_>) -> PyResult<Option<Checkpoint>> {
        call(py, || self.0.try_next().map(|checkpoint| checkpoint?.with(&self.1).map(Checkpoint)).transpose())
    }
}

#[pyfunction]
fn checkpoints(py: Python<'_>, directory: PathBuf) -> PyResult<Vec<PathBuf>> {
    call(py, || postclick::Checkpoint::list(directory))
}

/// Runs a command, and returns its result as JSON. A signal, like Ctrl-C, stops the command and then raises its exception.
#[pyfunction]
fn run(py: Python<'_>, arguments: Vec<String>) -> PyResult<String> {
    let stop = Arc::new(AtomicBool::new(false));
    let stops_command = stop.clone();
    let command = std::thread::spawn(move || postclick::run_embedded(&arguments, stops_command));
    let mut signalled = Ok(());
    while !command.is_finished() {
        py.detach(|| std::thread::sleep(Duration::from_millis(20)));
        signalled = signalled.and_then(|()| py.check_signals());
        stop.store(signalled.is_err(), Ordering::Relaxed);
    }
    let result = command.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    let result = call(py, || result.map(|json| json.to_string()));
    signalled.and(result)
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let warnings = tracing_subscriber::fmt().with_max_level(tracing_subscriber::filter::LevelFilter::WARN);
    // Setting up the logger fails only if the module is imported a second time, and then there is one already.
    _ = warnings
        .with_ansi(false)
        .without_time()
        .with_level(false)
        .with_target(false)
        .with_writer(|| Warnings)
        .try_init();
    module.add_class::<Checkpoint>()?;
    module.add_class::<Follow>()?;
    module.add_function(wrap_pyfunction!(run, module)?)?;
    module.add_function(wrap_pyfunction!(checkpoints, module)?)
}
