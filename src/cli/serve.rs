//! The `serve` command: answers HTTP requests with the newest checkpoint.

use std::path::PathBuf;

use clap::Args;
use clap::builder::RangedU64ValueParser;

use super::flags::CheckpointFlags;
use super::listener::listen;
use super::terminal::Terminal;
use crate::config::{ByteSize, read_text};
use crate::serve::{RequestLimits, ServeOptions, serve};
use crate::types::{Error, Result, Span};

#[derive(Args)]
#[command(after_help = "Example: postclick serve --checkpoint checkpoints/shop --listen 127.0.0.1:8080")]
pub struct ServeCommand {
    #[command(flatten)]
    checkpoint: CheckpointFlags,
    /// The address to listen on
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8080")]
    listen: String,
    /// A file with the bearer token that /v1 asks for. POSTCLICK_TOKEN may hold it instead
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Threads that score [default: one for each core]
    #[arg(long, value_name = "N", value_parser = up_to(1024))]
    threads: Option<usize>,
    /// A larger request gets 413
    #[arg(long, value_name = "SIZE", default_value = "8MB", help_heading = "Limits")]
    max_body: ByteSize,
    /// A request with more rows gets 413
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = up_to(1_000_000), help_heading = "Limits")]
    max_rows: usize,
    /// A request whose lists, crosses and side tables give more ids gets 413
    #[arg(long, value_name = "N", default_value_t = 2_000_000, value_parser = up_to(1 << 30), help_heading = "Limits")]
    max_ids: usize,
    /// While so many wait for their scores, another gets 429
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = up_to(1_000_000), help_heading = "Limits")]
    max_requests: usize,
    /// How long a client may take to send a request, or to read on
    #[arg(long, value_name = "TIME", default_value = "30s", help_heading = "Limits")]
    timeout: Span,
    /// A request that has not been scored this long after it has arrived gets 503
    #[arg(long, value_name = "TIME", default_value = "10s", help_heading = "Limits")]
    deadline: Span,
}

fn up_to(most: u64) -> RangedU64ValueParser<usize> {
    (1..=most).into()
}

impl ServeCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        if self.timeout == Span::ZERO || self.deadline == Span::ZERO || self.max_body.0 == 0 {
            return Err(Error::Settings(
                "--timeout, --deadline and --max-body must be more than zero".into(),
            ));
        }
        let token = self.token()?;
        let listener = listen("--listen", &self.listen)?;
        if token.is_none() && listener.local_addr().is_ok_and(|address| !address.ip().is_loopback()) {
            tracing::warn!(
                "anyone who can reach {} gets predictions; --token-file asks them for a token",
                self.listen
            );
        }
        let options = ServeOptions {
            checkpoint: self.checkpoint.checkpoint,
            overrides: self.checkpoint.reading.set,
            threads: self
                .threads
                .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)),
            token,
            limits: RequestLimits {
                body: self.max_body.0,
                rows: self.max_rows,
                ids: self.max_ids,
                requests: self.max_requests,
                timeout: self.timeout.duration(),
                deadline: self.deadline.duration(),
            },
        };
        terminal.with_progress("serving", |_| {}, |control| serve(listener, options, || control.stopped()))
    }

    /// Reads the bearer token. An empty one is refused, because by mistake it would open the server to
    /// everyone.
    fn token(&self) -> Result<Option<String>> {
        let token = match &self.token_file {
            Some(path) => Some(read_text(path, "token")?),
            None => std::env::var_os("POSTCLICK_TOKEN").map(|token| token.to_string_lossy().into_owned()),
        };
        let usable = |token: &str| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        match token.as_deref().map(str::trim) {
            Some(token) if !usable(token) => Err(Error::Settings(
                "the token must be one word of printable ASCII; check --token-file or POSTCLICK_TOKEN".into(),
            )),
            token => Ok(token.map(str::to_owned)),
        }
    }
}
