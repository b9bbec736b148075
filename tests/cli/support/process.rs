//! A running binary whose output can be watched.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

/// No test measures time. This only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(180);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub struct Finished {
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// Dropping it is a `kill -9`.
pub struct Running {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let child = command
            .stdin(Stdio::null())
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn()
            .unwrap();
        Self { child, stdout, stderr }
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(&self.stdout).unwrap()
    }

    #[cfg(feature = "mpi")]
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    #[cfg(feature = "mpi")]
    pub fn has_succeeded(&mut self) -> bool {
        self.child.wait().unwrap().success()
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn wait_for_log(&mut self, phrase: &str) {
        wait_until(phrase, || self.stderr().contains(phrase) || self.has_exited());
        super::assert_says(&self.stderr(), &[phrase]);
    }

    pub fn signal(self, name: &str) -> Self {
        assert!(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill -{name} {}", self.child.id()))
                .status()
                .unwrap()
                .success()
        );
        self
    }

    #[track_caller]
    pub fn finish(mut self, code: i32) -> Finished {
        wait_until("it exits", || self.has_exited());
        let stderr = self.stderr();
        assert_eq!(self.child.wait().unwrap().code(), Some(code), "{stderr}");
        Finished { stdout: fs::read_to_string(&self.stdout).unwrap(), stderr }
    }

    /// A connection to the server whose address it has logged.
    #[track_caller]
    pub fn connect(&mut self) -> TcpStream {
        TcpStream::connect(self.address()).unwrap()
    }

    #[track_caller]
    pub fn address(&mut self) -> String {
        self.wait_for_log("http://");
        assert!(!self.has_exited(), "{}", self.stderr());
        self.stderr().split_once("http://").unwrap().1.split_once('/').unwrap().0.to_owned()
    }

    /// The whole reply of its server.
    #[track_caller]
    pub fn get(&mut self, route: &str) -> String {
        let (mut stream, mut reply) = (self.connect(), String::new());
        write!(stream, "GET {route} HTTP/1.0\r\n\r\n")
            .and_then(|()| stream.read_to_string(&mut reply))
            .unwrap();
        reply
    }

    #[track_caller]
    pub fn metric(&mut self, series: &str) -> Option<f64> {
        self.get("/metrics")
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    /// Waits until a count of the summary, like `read`, has this value.
    #[track_caller]
    pub fn wait_for_count(&mut self, stream: &str, count: &str, value: usize) {
        let series = format!("postclick_events_{count}_total{{stream=\"{stream}\"}}");
        wait_until(&format!("{series} is {value}"), || self.metric(&series) == Some(value as f64));
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("{}", self.stderr());
        }
    }
}
