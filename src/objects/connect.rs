//! Builds the client of a service from the environment, and runs its futures for blocking callers.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
#[cfg(feature = "cloud")]
use object_store::{
    BackoffConfig, ClientConfigKey, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::{AzureConfigKey, MicrosoftAzureBuilder},
    gcp::{GoogleCloudStorageBuilder, GoogleConfigKey},
};
use tokio::runtime::{Builder, Runtime};

use super::url::{ObjectUrl, Service};
use crate::types::{Error, Result};

/// How long one request may take. The client's own 30 seconds would never let a slow link finish a part.
const REQUEST_TIMEOUT: &str = "20m";

/// With these, a request gives up within seconds. Its caller knows whether to try again, and for how long.
#[cfg(feature = "cloud")]
pub fn brief_retries() -> RetryConfig {
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(1), ..BackoffConfig::default() };
    RetryConfig { backoff, max_retries: 4, retry_timeout: Duration::from_secs(10) }
}

pub fn connect(url: &ObjectUrl) -> object_store::Result<Arc<dyn ObjectStore>> {
    let is_plain =
        |endpoint: Option<String>| endpoint.is_some_and(|endpoint| endpoint.starts_with("http://"));
    Ok(match url.service {
        #[cfg(feature = "cloud")]
        Service::S3 => {
            let builder = AmazonS3Builder::from_env().with_url(&url.origin).with_retry(brief_retries());
            let endpoints = [AmazonS3ConfigKey::Endpoint, AmazonS3ConfigKey::S3Endpoint];
            let allow_http = endpoints.iter().any(|key| is_plain(builder.get_config_value(key)));
            let timeout = AmazonS3ConfigKey::Client(ClientConfigKey::Timeout);
            Arc::new(builder.with_allow_http(allow_http).with_config(timeout, REQUEST_TIMEOUT).build()?)
        }
        #[cfg(feature = "cloud")]
        Service::Google => {
            let builder =
                GoogleCloudStorageBuilder::from_env().with_url(&url.origin).with_retry(brief_retries());
            Arc::new(
                builder
                    .with_config(GoogleConfigKey::Client(ClientConfigKey::Timeout), REQUEST_TIMEOUT)
                    .build()?,
            )
        }
        #[cfg(feature = "cloud")]
        Service::Azure => {
            let builder = MicrosoftAzureBuilder::from_env().with_url(&url.origin).with_retry(brief_retries());
            let allow_http = is_plain(builder.get_config_value(&AzureConfigKey::Endpoint));
            let timeout = AzureConfigKey::Client(ClientConfigKey::Timeout);
            Arc::new(builder.with_allow_http(allow_http).with_config(timeout, REQUEST_TIMEOUT).build()?)
        }
        Service::File => Arc::new(LocalFileSystem::new().with_fsync(true)),
        #[cfg(not(feature = "cloud"))]
        _ => {
            return Err(object_store::Error::NotSupported {
                source: crate::types::built_without("cloud").into(),
            });
        }
    })
}

/// Runs a future to its end. It runs on a thread of its own, because the caller may be inside another tokio runtime.
pub fn block_on<T: Send>(future: impl Future<Output = T> + Send) -> Result<T> {
    static RUNTIME: LazyLock<std::io::Result<Runtime>> =
        LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build());
    let failed = |cause: &dyn std::fmt::Display| {
        Error::Storage(format!("the client for object storage failed: {cause}"))
    };
    let runtime = RUNTIME.as_ref().map_err(|error| failed(error))?;
    std::thread::scope(|scope| scope.spawn(|| runtime.block_on(future)).join())
        .map_err(|_| failed(&"it panicked"))
}
