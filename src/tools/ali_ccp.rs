//! Ali-CCP, the paper's data set, to joined rows.
//!
//! A skeleton line is `sample_id,click,conversion,common_index,count,features`, and shares the features of
//! the common line `common_index,count,features`. Features are joined by byte 1, each `field 2 id 3 value`.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use serde::Serialize;
use serde_json::{Map, Value};
use xxhash_rust::xxh3::xxh3_128;

use crate::ingest::files::for_each_line;
use crate::ingest::{RejectedRecord, RejectionLog};
use crate::state::{RocksStore, StateStore, WriteBatch};
use crate::types::{Cause, Error, IoContext, MAX_EVENT_BYTES, Result, quoted};

/// The fields that are always written as maps from id to weight. Others are too, if they are repeated or
/// weighted.
const LISTS: [&str; 6] = ["109_14", "110_14", "127_14", "150_14", "210", "853"];

/// The counts that `import` prints.
#[derive(Debug, Default, Serialize)]
pub struct ImportSummary {
    pub rows: u64,
    pub clicks: u64,
    pub conversions: u64,
    /// How many of the conversions have no click. They are written as they are, and trained as unclicked.
    pub conversions_without_click: u64,
    pub common_rows: u64,
    /// How many lines of either file were rejected.
    pub rejected: u64,
}

/// The weight of each id of each field.
type AliCcpFeatures<'a> = BTreeMap<&'a str, BTreeMap<&'a str, f64>>;

/// Calls `write` with each row as JSON. The common file is held on disk, under the temporary directory.
pub fn import(
    skeleton: &Path,
    common: &Path,
    go_on: impl Fn() -> Result<()>,
    mut write: impl FnMut(String) -> Result<()>,
) -> Result<ImportSummary> {
    let scratch = tempfile::tempdir().context("create a temporary directory")?;
    let store = RocksStore::writable(scratch.path())?;
    let mut imported = ImportSummary::default();
    let mut rejections = RejectionLog::default();
    let mut writes = WriteBatch::default();
    let mut reject = |path: &Path, line: u64, cause: Cause| {
        imported.rejected += 1;
        rejections.add(&RejectedRecord {
            section: "joined".into(),
            place: format!("{}, line {line}", path.display()),
            cause,
            bytes: Vec::new(),
        })
    };
    let mut indexes = HashSet::new();
    for_each_line(common, |line, bytes| {
        let parsed = cells(bytes)
            .and_then(|[index, count, features]| parse(count, features).map(|_| (index, features)));
        match parsed {
            Ok((index, _)) if !indexes.insert(xxh3_128(index.as_bytes())) => {
                return reject(common, line, format!("an earlier line has the index {} too", quoted(index)));
            }
            Ok((index, features)) => writes.put(index.as_bytes(), features.as_bytes()),
            Err(cause) => return reject(common, line, cause),
        }
        imported.common_rows += 1;
        writes.write_if_large(&store).and_then(|()| go_on())
    })?;
    store.write(&mut writes)?;

    let mut shared = CommonLine::default();
    for_each_line(skeleton, |line, bytes| {
        let [id, click, conversion, index, count, features] = match cells(bytes) {
            Ok(cells) => cells,
            Err(cause) => return reject(skeleton, line, cause),
        };
        let row = match shared.fetch(index, &store)? {
            false => Err(format!(
                "the common file has no usable line {}; give the one of the same half",
                quoted(index)
            )),
            true if ![click, conversion].iter().all(|label| ["0", "1"].contains(label)) => {
                Err("its labels are not 0 or 1".into())
            }
            true => shared.complete(count, features),
        };
        let (own, common) = match row {
            Ok(members) => members,
            Err(cause) => return reject(skeleton, line, cause),
        };
        imported.rows += 1;
        imported.clicks += u64::from(click == "1");
        imported.conversions += u64::from(conversion == "1");
        imported.conversions_without_click += u64::from((click, conversion) == ("0", "1"));
        let labels =
            format!(r#"{{"sample_id":{},"click":{click},"conversion":{conversion}"#, Value::from(id));
        write([&labels, &own, common, "}"].concat()).and_then(|()| go_on())
    })?;
    if imported.rows == 0 && imported.rejected == 0 {
        return Err(Error::Input(format!("{} has no rows", skeleton.display())));
    }
    rejections.require("joined", imported.rows > 0).map(|()| imported)
}

/// The common line that the last sample used. Samples that share one are neighbours, so it is parsed once for
/// all.
#[derive(Default)]
struct CommonLine {
    index: Option<String>,
    features: String,
    fields: Vec<String>,
    members: String,
}

impl CommonLine {
    /// Loads the common line with this index, and returns whether there is one.
    fn fetch(&mut self, index: &str, store: &dyn StateStore) -> Result<bool> {
        if self.index.as_deref() != Some(index) {
            let Some(bytes) = store.get(index.as_bytes())? else { return Ok(false) };
            let features = String::from_utf8_lossy(&bytes).into_owned();
            let parsed = add(&features, AliCcpFeatures::new()).map_err(Error::Damaged)?.0;
            let fields = parsed.keys().map(|field| (*field).to_owned()).collect();
            let members = members(&parsed);
            *self = Self { index: Some(index.to_owned()), fields, members, features };
        }
        Ok(true)
    }

    /// The JSON members of a sample's own features and of the shared ones. A field in both is merged.
    fn complete(&self, count: &str, features: &str) -> Result<(String, &str), Cause> {
        let own = parse(count, features)?;
        if self.fields.iter().any(|field| own.contains_key(field.as_str())) {
            return Ok((members(&add(&self.features, own)?.0), ""));
        }
        Ok((members(&own), &self.members))
    }
}

fn cells<const N: usize>(line: &[u8]) -> Result<[&str; N], Cause> {
    let text = std::str::from_utf8(line)
        .ok()
        .filter(|_| line.len() <= MAX_EVENT_BYTES)
        .ok_or("it is not text of at most 1 MiB")?;
    let cells: Vec<_> = text.split(',').map(|cell| cell.trim_matches(' ')).collect();
    cells.try_into().map_err(|cells: Vec<_>| {
        format!("it has {} cells, not {N}; are --skeleton and --common swapped?", cells.len())
    })
}

/// Parses a line's features. A count that does not match shows that the line was cut off.
fn parse<'a>(count: &str, text: &'a str) -> Result<AliCcpFeatures<'a>, Cause> {
    let (features, found) = add(text, AliCcpFeatures::new())?;
    if count.parse() == Ok(found) {
        Ok(features)
    } else {
        Err(format!("it has {found} features, but its count is {}", quoted(count)))
    }
}

/// Adds the features in `text`, and also returns how many there were. The weights of a repeated id add up.
fn add<'a>(text: &'a str, mut features: AliCcpFeatures<'a>) -> Result<(AliCcpFeatures<'a>, usize), Cause> {
    let mut found = 0;
    for feature in text.split('\u{1}').filter(|feature| !feature.is_empty()) {
        let parts =
            feature.split_once('\u{2}').and_then(|(field, rest)| Some((field, rest.split_once('\u{3}')?)));
        let parts = parts.and_then(|(field, (id, value))| {
            Some((field, id, value.parse::<f64>().ok().filter(|value| value.abs() < 1e300)?))
        });
        let is_field = |field: &str| field.starts_with(|first: char| first.is_ascii_digit());
        let (field, id, value) = parts
            .filter(|(field, id, _)| is_field(field) && !id.is_empty())
            .ok_or_else(|| format!("{} is not a field, an id and a number", quoted(feature)))?;
        *features.entry(field).or_default().entry(id).or_default() += value;
        found += 1;
    }
    Ok((features, found))
}

/// The features as JSON members, each with a comma before it.
fn members(features: &AliCcpFeatures<'_>) -> String {
    let member = |(field, ids): (&&str, &BTreeMap<&str, f64>)| {
        let value = match ids.first_key_value() {
            Some((id, 1.0)) if ids.len() == 1 && !LISTS.contains(field) => Value::from(*id),
            _ => Value::Object(
                ids.iter()
                    .map(|(id, weight)| ((*id).to_owned(), Value::from(*weight)))
                    .collect::<Map<_, _>>(),
            ),
        };
        format!(",{}:{value}", Value::from(*field))
    };
    features.iter().map(member).collect()
}
