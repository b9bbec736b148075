//! Finds AWS credentials for a request that is not to a bucket.

use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;

use super::connect::block_on;
use super::redact::{redact, secrets};
use crate::types::Cause;

/// How long the `aws` command, or the service that gives a role's credentials, may take.
const TIMEOUT: Duration = Duration::from_secs(10);
/// object_store does not tell when a role's credentials expire. AWS renews them at least this long before they do.
const ROLE_LIFETIME: Duration = Duration::from_secs(300);

/// AWS credentials. Their JSON is that of `aws configure export-credentials`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct AwsCredentials {
    pub access_key_id: String,
    pub secret_access_key: String,
    pub session_token: Option<String>,
    #[serde(default, deserialize_with = "timestamp")]
    pub expiration: Option<Timestamp>,
}

impl AwsCredentials {
    /// Takes the keys in the environment; or else what the `aws` command gives, which knows profiles; or else the role of
    /// the pod, the task or the instance.
    pub fn find(region: &str, now: Timestamp) -> Result<Self, Cause> {
        if let Some(credentials) = Self::from_environment() {
            return Ok(credentials);
        }
        let search = async {
            if let Ok(Some(credentials)) = tokio::time::timeout(TIMEOUT, Self::from_command()).await {
                return Ok(credentials);
            }
            let of_role = tokio::time::timeout(TIMEOUT, Self::from_role(region, now)).await;
            of_role.unwrap_or_else(|_| Err("no answer came".into()))
        };
        block_on(search).map_err(|error| error.to_string())?.map_err(|cause| {
            format!(
                "there are no AWS credentials, and asking for a role's failed ({cause}); set AWS_ACCESS_KEY_ID and \
                 AWS_SECRET_ACCESS_KEY, attach a role, or make `aws configure export-credentials` work"
            )
        })
    }

    fn from_environment() -> Option<Self> {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        Some(Self {
            access_key_id: variable("AWS_ACCESS_KEY_ID")?,
            secret_access_key: variable("AWS_SECRET_ACCESS_KEY")?,
            session_token: variable("AWS_SESSION_TOKEN"),
            expiration: None,
        })
    }

    async fn from_command() -> Option<Self> {
        let mut command = tokio::process::Command::new("aws");
        let output =
            command.args(["configure", "export-credentials"]).kill_on_drop(true).output().await.ok()?;
        serde_json::from_slice(&output.stdout).ok()
    }

    #[cfg(not(feature = "cloud"))]
    async fn from_role(_: &str, _: Timestamp) -> Result<Self, Cause> {
        Err(crate::types::built_without("cloud"))
    }

    #[cfg(feature = "cloud")]
    async fn from_role(region: &str, now: Timestamp) -> Result<Self, Cause> {
        let describe = |error: object_store::Error| redact(&error.to_string(), &secrets());
        // The providers can be had only from the client of a bucket. No request is sent to that bucket.
        let builder =
            object_store::aws::AmazonS3Builder::from_env().with_bucket_name("unused").with_region(region);
        let client = builder.with_retry(super::connect::brief_retries()).build().map_err(describe)?;
        let found = client.credentials().get_credential().await.map_err(describe)?;
        Ok(Self {
            access_key_id: found.key_id.clone(),
            secret_access_key: found.secret_key.clone(),
            session_token: found.token.clone(),
            expiration: now.checked_add(ROLE_LIFETIME).ok(),
        })
    }
}

fn timestamp<'de, D: serde::Deserializer<'de>>(json: D) -> Result<Option<Timestamp>, D::Error> {
    Option::<String>::deserialize(json)?
        .map(|text| text.parse().map_err(serde::de::Error::custom))
        .transpose()
}
