//! A real MinIO server, through `scripts/minio`, and a link to it that can be cut.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use super::{Shop, repository};

pub struct Minio {
    directory: tempfile::TempDir,
    port: u16,
}

impl Minio {
    pub const SECRET: &str = "tester-secret";

    /// The server that other tests are using now, or a new one. It stops when the last of them ends.
    pub fn shared() -> Arc<Self> {
        static SHARED: Mutex<Weak<Minio>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap();
        shared.upgrade().unwrap_or_else(|| {
            let port = super::free_port();
            let minio = Arc::new(Self { directory: tempfile::tempdir().unwrap(), port });
            minio.script("start");
            *shared = Arc::downgrade(&minio);
            minio
        })
    }

    fn script(&self, action: &str) {
        let mut command = Command::new(repository("scripts/minio"));
        command
            .arg(action)
            .env("POSTCLICK_MINIO_DIR", self.directory.path())
            .env("POSTCLICK_MINIO_PORT", self.port.to_string());
        let output = command.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// Gives the shop's commands the credentials, and a link of their own to this server.
    pub fn serve(&self, shop: &mut Shop) -> Link {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let variables = [
            ("AWS_ENDPOINT_URL", &*endpoint),
            ("AWS_ACCESS_KEY_ID", "tester"),
            ("AWS_SECRET_ACCESS_KEY", Self::SECRET),
        ];
        shop.environment.extend(variables.map(|(name, value)| (name.into(), value.into())));
        let (link, port) = (Link(Arc::new(AtomicI64::new(i64::MAX))), self.port);
        let shared = link.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { return };
                shared.forward(&client, &server);
                shared.forward(&server, &client);
            }
        });
        link
    }

    /// Uploads a file to the bucket `postclick`.
    pub fn put(&self, key: &str, file: &Path) {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--fail", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3", "--user"])
            .arg(format!("tester:{}", Self::SECRET));
        curl.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "--upload-file"]).arg(file);
        assert!(
            curl.arg(format!("http://127.0.0.1:{}/postclick/{key}", self.port)).status().unwrap().success()
        );
    }
}

impl Drop for Minio {
    fn drop(&mut self) {
        self.script("stop");
    }
}

/// A TCP proxy, with the number of bytes that may still pass before every connection breaks.
#[derive(Clone)]
pub struct Link(Arc<AtomicI64>);

impl Link {
    pub fn cut_after(&self, bytes: i64) {
        self.0.store(bytes, Ordering::Relaxed);
    }

    pub fn mend(&self) {
        self.cut_after(i64::MAX);
    }

    /// How many bytes have passed since the link was made or mended.
    pub fn traffic(&self) -> i64 {
        i64::MAX - self.0.load(Ordering::Relaxed)
    }

    fn forward(&self, from: &TcpStream, to: &TcpStream) {
        let (mut from, mut to, left) = (from.try_clone().unwrap(), to.try_clone().unwrap(), self.0.clone());
        std::thread::spawn(move || {
            let mut buffer = [0; 16 << 10];
            while let Ok(read @ 1..) = from.read(&mut buffer)
                && left.fetch_sub(read as i64, Ordering::Relaxed) > 0
                && to.write_all(&buffer[..read]).is_ok()
            {}
            _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
        });
    }
}
