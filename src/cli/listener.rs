//! Binds the addresses that `--listen` and `--metrics` name.

use std::net::TcpListener;

use crate::types::{Error, Result};

/// Binds the address that a flag gave.
pub fn listen(flag: &str, address: &str) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| match error.kind() {
        std::io::ErrorKind::InvalidInput => {
            Error::Settings(format!("{flag}: {address:?} is not like 127.0.0.1:9464"))
        }
        _ => Error::Io { action: format!("listen for {flag} on {address}"), source: error },
    })
}
