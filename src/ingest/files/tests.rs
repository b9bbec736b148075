use std::io::Write;
use std::path::Path;
use std::sync::LazyLock;

use apache_avro::types::Value as Datum;
use proptest::prelude::*;
use proptest::sample::Index;

use super::scan::{FileScanner, ScannedRecord};
use super::*;
use crate::config::Settings;
use crate::ingest::decode::{EventDecoder, KeepJson, RecordRole};
use crate::ingest::format::TableConverter;
use crate::seeded;
use crate::types::Result;

const ROWS: i64 = 20;

/// The same rows in each format.
static FILES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let rows: Vec<_> = (0..ROWS).map(|row| format!(r#"{{"item":{row},"tags":["a","b{row}"]}}"#)).collect();
    let lines = rows.join("\n");
    let mut spool = tempfile::tempfile().unwrap();
    spool.write_all(lines.as_bytes()).unwrap();
    let table = TableConverter::new(spool, &[], &[]).unwrap();
    let mut csv = Vec::new();
    let mut parquet = Vec::new();
    table.write_table(',', &mut csv).and_then(|()| table.write_parquet(&mut parquet)).unwrap();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&csv).unwrap();
    let utf16 = format!("\u{feff}{lines}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let zstd = zstd::encode_all(lines.as_bytes(), 1).unwrap();
    let array = format!("[{}]", rows.join(","));
    vec![lines.into(), array.into(), csv, utf16, gzip.finish().unwrap(), zstd, parquet, avro()]
});

fn avro() -> Vec<u8> {
    let fields =
        r#"[{"name":"item","type":"long"},{"name":"tags","type":{"type":"array","items":"string"}}]"#;
    let schema = format!(r#"{{"type":"record","name":"Row","fields":{fields}}}"#);
    let schema = apache_avro::Schema::parse_str(&schema).unwrap();
    let mut writer = apache_avro::Writer::new(&schema, Vec::new()).unwrap();
    for row in 0..ROWS {
        let tags = Datum::Array(vec!["a".into(), format!("b{row}").into()]);
        writer.append_value(Datum::Record(vec![("item".into(), row.into()), ("tags".into(), tags)])).unwrap();
    }
    writer.into_inner().unwrap()
}

/// The body of each row, or `None` if it is rejected.
fn read(bytes: &[u8]) -> Result<Vec<Option<Vec<u8>>>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut rows = Vec::new();
    std::fs::write(&file, bytes).unwrap();
    let decoder = EventDecoder::new(
        &Settings::with(&["features.tags=ids"]),
        RecordRole::Unlabelled,
        KeepJson::Nothing,
    )?;
    let paths = [file.path().to_owned()];
    FileScanner::new(&paths, &|_| Ok(()))?.scan(&paths, decoder, |_, entry| {
        rows.push(if let ScannedRecord::Event { body, .. } = entry { Some(body.to_vec()) } else { None });
        Ok(())
    })?;
    Ok(rows)
}

#[test]
fn every_format_gives_the_same_bodies() {
    let expected = read(&FILES[0]).unwrap();
    assert_eq!(expected.iter().flatten().count(), ROWS as usize);
    FILES.iter().for_each(|file| assert_eq!(read(file).unwrap(), expected));
}

#[test]
fn a_packed_or_typed_file_that_is_cut_off_anywhere_is_an_error() {
    for file in [&FILES[1]].into_iter().chain(&FILES[4..]) {
        // An Avro file that ends with its header is whole, and empty.
        let is_noticed = |length: &usize| {
            read(&file[..*length]).map_or(true, |rows| rows.is_empty() || rows.contains(&None))
        };
        assert_eq!(
            (9..file.len()).step_by(3).find(|length| !is_noticed(length)),
            None,
            "{}",
            file.escape_ascii()
        );
    }
}

#[test]
fn hive_directories_are_fields() {
    let fields =
        find::partitions(Path::new("logs/day=2025-01-31/page=a%2Fb/x=__HIVE_DEFAULT_PARTITION__/k=v.csv"));
    assert_eq!(fields, [("page".into(), "a/b".into()), ("day".into(), "2025-01-31".into())]);
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn no_bytes_make_a_file_reader_panic(
        file: Index,
        writes in prop::collection::vec((any::<Index>(), any::<u8>()), 1..5),
        cut in prop::option::weighted(0.2, any::<(Index, Vec<u8>)>()),
    ) {
        let mut bytes = file.get(&FILES).clone();
        writes.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        if let Some((at, noise)) = cut {
            bytes.splice(at.index(bytes.len()).., noise);
        }
        if let Err(error) = read(&bytes) {
            prop_assert!(error.to_string().contains(".tmp"), "{error} does not name the file");
        }
    }
}
