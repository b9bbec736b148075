//! AWS MSK's IAM authentication: OAUTHBEARER, with a request signed by Signature Version 4 as the token.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{Hmac, Mac};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rdkafka::ClientConfig;
use rdkafka::client::OAuthToken;
use sha2::{Digest, Sha256};

use crate::objects::AwsCredentials;
use crate::types::{Cause, Error, EventTime, Result};

const MECHANISM_KEYS: [&str; 2] = ["sasl.mechanism", "sasl.mechanisms"];
/// librdkafka passes this setting to the callback that makes tokens.
const CALLBACK_SETTING: &str = "sasl.oauthbearer.config";
const REGION_PREFIX: &str = "aws_region=";
const LIFETIME_SECONDS: i64 = 900;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Replaces the mechanism `AWS_MSK_IAM`, as Java clients call it, by the settings that librdkafka needs for it.
pub fn translate(config: &mut ClientConfig) {
    let Some(key) = MECHANISM_KEYS.into_iter().find(|key| config.get(key) == Some("AWS_MSK_IAM")) else {
        return;
    };
    let region = config.get("bootstrap.servers").and_then(region_of).map(str::to_owned);
    let region = region.or_else(|| variable("AWS_REGION")).or_else(|| variable("AWS_DEFAULT_REGION"));
    config
        .set(key, "OAUTHBEARER")
        .set(CALLBACK_SETTING, format!("{REGION_PREFIX}{}", region.unwrap_or_default()));
}

pub fn is_chosen(config: &ClientConfig) -> bool {
    config.get(CALLBACK_SETTING).is_some_and(|setting| setting.starts_with(REGION_PREFIX))
}

/// Fails with the cause if IAM is chosen and no token can be made.
pub fn check(config: &ClientConfig) -> Result<()> {
    if is_chosen(config) {
        token(config.get(CALLBACK_SETTING))
            .map_err(|cause| Error::Settings(format!("kafka.sasl.mechanism: {cause}")))?;
    }
    Ok(())
}

/// Makes a token from the current credentials. `setting` is what [`translate`] wrote.
pub fn token(setting: Option<&str>) -> Result<OAuthToken, Cause> {
    let region = setting
        .and_then(|setting| setting.strip_prefix(REGION_PREFIX))
        .ok_or("OAUTHBEARER needs \"sasl.oauthbearer.method\" = \"oidc\" in [kafka]")?;
    if region.is_empty() {
        return Err("the brokers' names do not show their region; set AWS_REGION".into());
    }
    let now = EventTime::now().date().ok_or("the clock is out of range")?;
    Ok(signed_token(region, &AwsCredentials::find(region, now)?, now))
}

/// The token lasts no longer than its credentials, so that librdkafka asks for the next one in time.
fn signed_token(region: &str, credentials: &AwsCredentials, now: Timestamp) -> OAuthToken {
    let url = signed_url(region, credentials, now) + "&User-Agent=postclick";
    let expiration = credentials.expiration.unwrap_or(Timestamp::MAX).as_millisecond();
    OAuthToken {
        token: BASE64_URL_SAFE_NO_PAD.encode(url),
        principal_name: "postclick".into(),
        lifetime_ms: expiration.min(now.as_millisecond() + 1000 * LIFETIME_SECONDS),
    }
}

/// The region in a broker's name, like `b-1.shop.abc123.c2.kafka.eu-west-1.amazonaws.com:9098`.
fn region_of(brokers: &str) -> Option<&str> {
    brokers.split_once(".amazonaws.com")?.0.rsplit('.').next()
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn signed_url(region: &str, credentials: &AwsCredentials, now: Timestamp) -> String {
    let host = format!("kafka.{region}.amazonaws.com");
    let time = now.strftime("%Y%m%dT%H%M%SZ").to_string();
    let scope = format!("{}/{region}/kafka-cluster/aws4_request", &time[..8]);
    // The signature covers the parameters in order of their names.
    let parameters = [
        ("Action", Some("kafka-cluster:Connect".to_owned())),
        ("X-Amz-Algorithm", Some("AWS4-HMAC-SHA256".into())),
        ("X-Amz-Credential", Some(format!("{}/{scope}", credentials.access_key_id))),
        ("X-Amz-Date", Some(time.clone())),
        ("X-Amz-Expires", Some(LIFETIME_SECONDS.to_string())),
        ("X-Amz-Security-Token", credentials.session_token.clone()),
        ("X-Amz-SignedHeaders", Some("host".into())),
    ];
    let encoded = |(name, value): (_, Option<String>)| {
        Some(format!("{name}={}", utf8_percent_encode(&value?, RESERVED)))
    };
    let query = parameters.into_iter().filter_map(encoded).collect::<Vec<_>>().join("&");
    let request = format!("GET\n/\n{query}\nhost:{host}\n\nhost\n{:x}", Sha256::digest(""));
    let to_sign = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{:x}", Sha256::digest(request));
    // Each part of the scope derives the next key, and the last key signs. HMAC takes a key of any length.
    let sign = |key: Vec<u8>, text: &str| {
        Hmac::<Sha256>::new_from_slice(&key)
            .map(|mac| mac.chain_update(text).finalize().into_bytes().to_vec())
            .unwrap_or_default()
    };
    let secret = format!("AWS4{}", credentials.secret_access_key).into_bytes();
    let signature = scope.split('/').chain([to_sign.as_str()]).fold(secret, sign);
    format!("https://{host}/?{query}&X-Amz-Signature={}", hex::encode(signature))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected signature is botocore's for the same request.
    #[test]
    fn the_signature_is_that_of_the_aws_sdk() {
        let credentials = AwsCredentials {
            access_key_id: "AKIDEXAMPLE".into(),
            secret_access_key: "secret".into(),
            session_token: Some("a/b+c=".into()),
            expiration: None,
        };
        let url = signed_url("eu-west-1", &credentials, "2026-01-02T03:04:05Z".parse().unwrap());
        assert!(url.ends_with("=d2482f753ef73c3c6f58defcfb82e0731189259823b98ed5716a0884f282a135"), "{url}");
    }

    #[test]
    fn a_token_ends_with_its_credentials_or_after_fifteen_minutes() {
        let now: Timestamp = "2026-01-02T03:00:00Z".parse().unwrap();
        for (expiration, minutes) in
            [(r#""2026-01-02T03:04:00+00:00""#, 4), (r#""2026-01-02T04:00:00Z""#, 15), ("null", 15)]
        {
            let exported =
                format!(r#"{{"AccessKeyId":"a","SecretAccessKey":"b","Expiration":{expiration}}}"#);
            let token = signed_token("eu-west-1", &serde_json::from_str(&exported).unwrap(), now);
            assert_eq!(token.lifetime_ms - now.as_millisecond(), minutes * 60_000);
        }
    }

    #[test]
    fn the_region_comes_from_the_brokers_names() {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", "b-1.shop.c2.kafka.eu-west-1.amazonaws.com:9098");
        translate(config.set("sasl.mechanism", "AWS_MSK_IAM"));
        assert_eq!(config.get("sasl.mechanism"), Some("OAUTHBEARER"));
        assert_eq!(config.get(CALLBACK_SETTING), Some("aws_region=eu-west-1"));
    }
}
