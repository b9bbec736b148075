//! Object storage behind blocking calls: S3, Google Cloud Storage, Azure Blob Storage and `file://`.

mod aws_credentials;
mod bucket;
mod connect;
mod reader;
mod redact;
mod url;

pub use self::aws_credentials::AwsCredentials;
pub use self::bucket::{Bucket, ObjectInfo, ObjectVersion};
pub use self::reader::ObjectReader;
pub use self::url::ObjectUrl;
