//! A client of a schema registry with Confluent's API.

#[cfg(feature = "cloud")]
mod http;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::config::{InputFormat, RegistrySettings};
use crate::ingest::format::{RecordSchema, SchemaId, SchemaText};
use crate::types::{Cause, Error, Result, quoted};

/// How long to wait before asking again, after the registry failed and after it had no usable schema for an id.
const RETRY: Duration = Duration::from_millis(500);
const RETRY_UNKNOWN: Duration = Duration::from_secs(10);
const MAX_REFERENCES: usize = 1000;

/// The topic and the part of a record that a schema is wanted for. Ids are unique only within a context of the
/// registry, and the subject tells it which.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub topic: &'a str,
    pub is_key: bool,
}

/// What the registry gave for an id.
enum CachedSchema {
    /// A schema never changes, so it is kept for good.
    Usable(Arc<RecordSchema>),
    /// Why its records are rejected, and when to ask again.
    Unusable(Cause, Instant),
}

/// Why a record cannot be read.
#[derive(Debug)]
pub enum RecordError {
    /// The record is at fault.
    Rejected(Cause),
    /// The registry is unreachable, so the record may be readable later.
    Outage(String),
    Fatal(Error),
}

/// The registry's answer to a request for a schema.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RegisteredSchema {
    schema: String,
    schema_type: Option<String>,
    references: Option<Vec<SchemaReference>>,
}

/// A registered schema that another one imports.
#[derive(Deserialize)]
struct SchemaReference {
    name: String,
    subject: String,
    version: i64,
}

/// Fetches schemas by id, and caches them.
pub struct RegistryClient {
    #[cfg(feature = "cloud")]
    http: http::RegistryHttp,
    /// The registry's address without credentials, so that messages can show it.
    url: String,
    /// By topic, and then by whether it is of a key, and its id.
    schemas: HashMap<String, HashMap<(bool, SchemaId), CachedSchema>>,
    outage: Option<(Instant, String)>,
}

impl RegistryClient {
    /// Makes a client, or returns `None` if the settings name no registry. No request is sent yet.
    pub fn new(settings: &RegistrySettings) -> Result<Option<Self>> {
        let Some((scheme, rest)) = settings.url.as_ref().and_then(|url| url.split_once("://")) else {
            return Ok(None);
        };
        let (in_url, address) =
            rest.rsplit_once('@').map_or((None, rest), |(user, address)| (Some(user), address));
        let url = format!("{scheme}://{}", address.trim_end_matches('/'));
        Ok(Some(Self {
            #[cfg(feature = "cloud")]
            http: http::RegistryHttp::new(settings, &url, in_url)?,
            url,
            schemas: HashMap::new(),
            outage: None,
        }))
    }

    pub fn schema(&mut self, subject: Subject<'_>, id: SchemaId) -> Result<Arc<RecordSchema>, RecordError> {
        let key = (subject.is_key, id);
        match (self.schemas.get(subject.topic).and_then(|cache| cache.get(&key)), &self.outage) {
            (Some(CachedSchema::Usable(schema)), _) => return Ok(schema.clone()),
            (Some(CachedSchema::Unusable(cause, until)), _) if Instant::now() < *until => {
                return Err(RecordError::Rejected(cause.clone()));
            }
            (_, Some((asked, cause))) if asked.elapsed() < RETRY => {
                return Err(RecordError::Outage(cause.clone()));
            }
            _ => self.outage = None,
        }
        let fetched = self.fetch(subject, id).map(Arc::new);
        let now = Instant::now();
        let cache = self.schemas.entry_ref(subject.topic).or_default();
        cache.retain(|_, cached| !matches!(cached, CachedSchema::Unusable(_, until) if *until <= now));
        match &fetched {
            Ok(schema) => _ = cache.insert(key, CachedSchema::Usable(schema.clone())),
            Err(RecordError::Rejected(cause)) => {
                cache.insert(key, CachedSchema::Unusable(cause.clone(), now + RETRY_UNKNOWN));
            }
            Err(RecordError::Outage(cause)) => self.outage = Some((now, cause.clone())),
            Err(RecordError::Fatal(_)) => {}
        }
        fetched
    }

    /// Registers a schema, and returns its id. A schema that is registered already keeps its id.
    pub fn register(&self, subject: &str, source: &SchemaText) -> Result<u32> {
        #[derive(Deserialize)]
        struct SchemaIdBody {
            id: u32,
        }
        let kind = if source.format == InputFormat::Avro { "AVRO" } else { "PROTOBUF" };
        let request = json!({ "schema": source.text, "schemaType": kind }).to_string();
        let cause = match self.request(&format!("subjects/{}/versions", escaped(subject)), Some(&request)) {
            Ok(Some(SchemaIdBody { id })) => return Ok(id),
            Ok(None) => "the registry did not keep it".into(),
            Err(RecordError::Fatal(error)) => error.to_string(),
            Err(RecordError::Outage(cause) | RecordError::Rejected(cause)) => cause,
        };
        Err(Error::Kafka(format!("cannot register the schema of {subject}: {cause}")))
    }

    fn look_up(&self, subject: Subject<'_>, id: SchemaId) -> Result<Option<RegisteredSchema>, RecordError> {
        match id {
            SchemaId::Guid(_) => self.request(&format!("schemas/guids/{id}"), None),
            // The registry's ids are signed, so a larger one cannot exist there.
            SchemaId::Number(number) if i32::try_from(number).is_err() => Ok(None),
            SchemaId::Number(_) => {
                let part = if subject.is_key { "key" } else { "value" };
                match self
                    .request(&format!("schemas/ids/{id}?subject={}-{part}", escaped(subject.topic)), None)?
                {
                    // Some producers name their subjects after the record's type, and not after the topic.
                    None => self.request(&format!("schemas/ids/{id}"), None),
                    found => Ok(found),
                }
            }
        }
    }

    fn fetch(&self, subject: Subject<'_>, id: SchemaId) -> Result<RecordSchema, RecordError> {
        let unusable = |cause: &str| {
            RecordError::Rejected(format!("its schema {id} at {} cannot be used: {cause}", self.url))
        };
        let Some(RegisteredSchema { schema: text, schema_type, references }) = self.look_up(subject, id)?
        else {
            return Err(RecordError::Rejected(format!(
                "its schema {id} is not in the registry at {}",
                self.url
            )));
        };
        let mut imports = BTreeMap::new();
        let mut wanted = references.unwrap_or_default();
        while let Some(SchemaReference { name, subject, version }) = wanted.pop() {
            if imports.len() == MAX_REFERENCES {
                return Err(unusable("it has over 1000 references"));
            } else if let Entry::Vacant(place) = imports.entry(name.clone()) {
                let import: Option<RegisteredSchema> = self.request(
                    &format!("subjects/{}/versions/{version}?deleted=true", escaped(&subject)),
                    None,
                )?;
                let import =
                    import.ok_or_else(|| unusable(&format!("its reference {} is gone", quoted(&name))))?;
                wanted.extend(import.references.unwrap_or_default());
                place.insert(import.schema);
            }
        }
        let format = match schema_type.as_deref() {
            None | Some("AVRO") => InputFormat::Avro,
            Some("PROTOBUF") => InputFormat::Protobuf,
            _ => InputFormat::Json,
        };
        SchemaText { format, text, imports, ..SchemaText::default() }
            .compile()
            .map_err(|cause| unusable(&cause))
    }

    /// Sends a GET, or with a `body` a POST. Returns `None` if the registry itself says that it has no such
    /// schema.
    fn request<T: DeserializeOwned>(&self, path: &str, body: Option<&str>) -> Result<Option<T>, RecordError> {
        cfg_select! {
            feature = "cloud" => { self.http.request(path, body) }
            _ => { Err(RecordError::Fatal(Error::Settings(format!("registry.url: {}", crate::types::built_without("cloud"))))) }
        }
    }
}

fn escaped(subject: &str) -> String {
    const UNSAFE: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
    utf8_percent_encode(subject, UNSAFE).to_string()
}
