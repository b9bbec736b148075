//! Sends requests to the schema registry, and sorts its answers by what the caller should do.

use std::io::Read;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use reqwest::Certificate;
use reqwest::blocking::Client;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::RecordError;
use crate::config::{self, RegistrySettings};
use crate::types::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: u64 = 10 << 20;

/// The body of the registry's error responses.
#[derive(Default, Deserialize)]
#[serde(default)]
struct RegistryErrorBody {
    error_code: u32,
    message: String,
}

/// The HTTP client of one registry.
pub struct RegistryHttp {
    client: Client,
    url: String,
    authorization: Option<String>,
}

impl RegistryHttp {
    /// `url` has no credentials. `in_url` are those that were taken out of it.
    pub fn new(settings: &RegistrySettings, url: &str, in_url: Option<&str>) -> Result<Self> {
        let password = settings.password.as_ref().map_or("", |password| &password.0);
        let credentials = settings.username.as_ref().map(|user| format!("{}:{password}", user.0));
        let credentials =
            credentials.or(in_url.map(|user| percent_decode_str(user).decode_utf8_lossy().into()));
        let authorization =
            credentials.map(|credentials| format!("Basic {}", BASE64_STANDARD.encode(credentials)));
        Ok(Self { client: http_client(settings)?, url: url.into(), authorization })
    }

    pub fn request<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Option<&str>,
    ) -> Result<Option<T>, RecordError> {
        let outage = |cause: &dyn std::fmt::Display| {
            RecordError::Outage(format!("the schema registry at {} is unreachable ({cause})", self.url))
        };
        let url = format!("{}/{path}", self.url);
        let mut request = match body {
            None => self.client.get(url),
            Some(body) => self
                .client
                .post(url)
                .header("Content-Type", "application/vnd.schemaregistry.v1+json")
                .body(body.to_owned()),
        };
        if let Some(authorization) = &self.authorization {
            request = request.header("Authorization", authorization);
        }
        let reply = request.send().map_err(|error| {
            if error.is_builder() {
                RecordError::Fatal(Error::Settings(format!("registry.url: {}", root_cause(&error))))
            } else {
                outage(&root_cause(&error))
            }
        })?;
        let status = reply.status();
        let text = std::io::read_to_string(reply.take(MAX_REPLY_BYTES))
            .map_err(|error| outage(&root_cause(&error)))?;
        let refused = |advice: &str| {
            RecordError::Fatal(Error::Kafka(format!(
                "the schema registry at {} answered {status}; {advice}",
                self.url
            )))
        };
        match (status.as_u16(), serde_json::from_str(&text).unwrap_or_default()) {
            (200, _) => {
                serde_json::from_str(&text).map(Some).map_err(|_| outage(&"its answer is not a schema"))
            }
            // These are the registry's codes for a subject, a version and a schema that it does not have.
            (404, RegistryErrorBody { error_code: 40401..=40403, .. }) => Ok(None),
            (401 | 403, _) => Err(refused("check registry.username and registry.password")),
            (404 | 409 | 422, RegistryErrorBody { error_code: 1000.., message })
            | (409, RegistryErrorBody { message, .. }) => {
                Err(refused(&format!("it says {}", message.escape_debug())))
            }
            _ => Err(outage(&status)),
        }
    }
}

/// The innermost cause of an error. reqwest's own message says only that the request failed.
fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

fn http_client(settings: &RegistrySettings) -> Result<Client> {
    let mut builder = Client::builder().timeout(TIMEOUT);
    if let Some(path) = &settings.ca_file {
        let pem = config::read_text(path, "certificate")?;
        let certificates = Certificate::from_pem_bundle(pem.as_bytes()).unwrap_or_default();
        if certificates.is_empty() {
            return Err(Error::Settings(format!(
                "registry.ca_file: {} has no certificate in PEM",
                path.display()
            )));
        }
        builder = builder.tls_certs_only(certificates);
    }
    builder.build().map_err(|error| Error::Settings(format!("[registry]: {}", root_cause(&error))))
}
