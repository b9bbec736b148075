use std::sync::Arc;

use proptest::prelude::*;
use serde_json::json;

use super::csv_layout::CsvLayout;
use super::decoder::{EventDecoder, KeepJson};
use super::reader::RecordReader;
use super::role::RecordRole;
use crate::config::Settings;
use crate::seeded;
use crate::types::{
    BodyPart, Cause, Event, EventTime, FieldValue, JsonScanner, MAX_EVENT_BYTES, MAX_LIST_ITEMS, Result,
    Stream, TimeParser,
};

const NOW: EventTime = EventTime::from_millis(1_800_000_000_000);

fn decoder(overrides: &[&str], keep: KeepJson) -> Arc<EventDecoder> {
    let base = [
        "features.tags=ids",
        "features.price=number",
        "features.context.page=id",
        "exposure.time=ts",
        "click.key=item",
    ];
    let settings = Settings::with(&[&base, overrides].concat());
    Arc::new(EventDecoder::new(&settings, RecordRole::Event(Stream::Exposure), keep).unwrap())
}

fn read_with(mut reader: RecordReader, record: &[u8]) -> Result<Option<Event>, Cause> {
    let mut body = Vec::new();
    let mut reads = Vec::new();
    reader.read(record, NOW, &mut body, |read| reads.push(read));
    assert!(reads.len() <= 1);
    Ok(reads.pop().transpose()?.map(|(time, at)| Event {
        time,
        stream: Stream::Exposure,
        body: body[at].into(),
    }))
}

fn read(fields: &str) -> Result<Event, Cause> {
    let record = format!(r#"{{"ts":1700000000,"item":1{fields}}}"#);
    read_with(RecordReader::new(decoder(&[], KeepJson::Nothing), None), record.as_bytes()).map(Option::unwrap)
}

fn read_row(overrides: &[&str], keep: KeepJson, header: &str, row: &str) -> Result<Option<Event>, Cause> {
    let decoder = decoder(overrides, keep);
    let (table, _) = CsvLayout::detect(&decoder, &[header.as_bytes(), row.as_bytes()], &[])?;
    read_with(RecordReader::new(decoder, Some(Arc::new(table))), row.as_bytes())
}

fn time(text: &str, format: Option<&str>, zone: Option<&str>) -> Result<i64, Cause> {
    TimeParser::new(format, zone)?.read(text, NOW).map(|time| time.0)
}

#[test]
fn an_id_has_one_spelling() {
    for spelling in
        ["7", r#""7""#, "7.0", r#""7.0""#, "7e0", "0.7E+1", r#""\u0037""#, r#"" 7.0\t""#, "\"7\u{a0}\""]
    {
        assert_eq!(JsonScanner::parse_all(spelling).ok().unwrap().id().unwrap(), "7", "{spelling}");
    }
    for (spelling, id) in
        [("-0.50", "-0.5"), ("1e3", "1000"), (r#""1e3""#, "1e3"), (r#""007""#, "007"), ("70", "70")]
    {
        assert_eq!(JsonScanner::parse_all(spelling).ok().unwrap().id().unwrap(), id);
    }
}

#[test]
fn accents_are_one_id_however_they_are_composed_and_letter_case_counts() {
    let page = |id: &str| read(&format!(r#","context":{{"page":"{id}"}},"tags":["{id}"]"#)).unwrap();
    assert_eq!(page("caf\u{e9}"), page(" cafe\u{301}"));
    assert_eq!(page("caf\u{e9}"), page(r"cafe\u0301"));
    assert_ne!(page("caf\u{e9}"), page("Caf\u{e9}"));
}

#[test]
fn integers_above_two_to_the_53_keep_every_digit() {
    for id in ["9007199254740993", "340282366920938463463374607431768211457"] {
        assert_eq!(JsonScanner::parse_all(id).ok().unwrap().id().unwrap(), id);
        assert_eq!(FieldValue::Number(&format!("{id}.0")).id().unwrap(), id);
    }
}

#[test]
fn times_are_told_apart_by_size_or_read_as_iso_8601() {
    let spellings = [
        "1700000000.25",
        "1700000000250",
        "1700000000250.0",
        "1700000000250000",
        "1700000000250000999",
        "1.70000000025e12",
        "2023-11-14T22:13:20.25Z",
        "2023-11-14 22:13:20.250",
        "2023-11-14 22:13:20.25 UTC",
        "2023-11-15T06:13:20.25+08:00",
    ];
    for text in spellings {
        assert_eq!(time(text, None, None), Ok(1_700_000_000_250_000), "{text}");
    }
    assert_eq!(time("2023-11-15 06:13:20", None, Some("+08:00")), Ok(1_700_000_000_000_000));
    assert_eq!(time("5000", Some("ms"), None), Ok(5_000_000));
    assert_eq!(time("99999999", None, None), Ok(99_999_999_000_000));
}

#[test]
fn a_spreadsheets_count_of_days_is_a_local_time() {
    for days in ["45726.25", "45726,2500000001"] {
        assert_eq!(time(days, Some("excel"), Some("+02:00")), time("2025-03-10T04:00:00Z", None, None));
    }
    assert!(["1e300", "NaN", "-1"].iter().all(|days| time(days, Some("excel"), None).is_err()));
}

#[test]
fn a_packed_date_needs_a_format_and_the_error_suggests_it() {
    for format in ["%Y%m%d%H%M%S%3f", "yyyyMMddHHmmssSSS"] {
        assert_eq!(time("20130606000110312", Some(format), None), Ok(1_370_476_870_312_000));
    }
    for (text, format) in
        [("20130606000110312", "%Y%m%d%H%M%S%3f"), ("201306060001", "%Y%m%d%H%M"), ("20130606", "%Y%m%d")]
    {
        assert!(
            time(text, None, None).unwrap_err().ends_with(&format!("set time_format = \"{format}\"")),
            "{text}"
        );
    }
}

#[test]
fn a_time_far_ahead_or_senseless_is_rejected() {
    assert!(time("2099-01-01", None, None).unwrap_err().contains("source.max_ahead"));
    for text in ["-5", "yesterday", "1e30000", "01/02/2024", "NaN", "1969-01-01"] {
        assert!(time(text, None, None).is_err(), "{text}");
    }
}

#[test]
fn every_value_of_a_list_counts_however_it_is_written() {
    let tags = |json: &str| read(&format!(r#","tags":{json}"#)).unwrap();
    assert_eq!(tags("[5]"), tags("5"));
    assert_eq!(tags("[]"), read("").unwrap());
    for spelling in
        [r#""1,2,3""#, r#""[1, 2, 3]""#, r#""['1', '2', '3']""#, r#"{"3":1,"1":1.0,"2":1}"#, "[1,null,2,3]"]
    {
        assert_eq!(tags(spelling), tags("[1,2,3]"), "{spelling}");
    }
    assert_ne!(tags("[1,2,3]"), tags("[1,2]"));
    assert_ne!(tags(r#"{"1":2}"#), tags("[1]"));
}

#[test]
fn a_dot_reaches_into_an_object_or_is_part_of_a_name() {
    assert_eq!(read(r#","context":{"x":[{}],"page":"home"}"#), read(r#","context.page":"home""#));
    assert_ne!(read(r#","context":{"page":"home"}"#), read(r#","page":"home""#));
}

#[test]
fn a_row_of_a_table_decodes_like_its_json() {
    let json = read(r#","tags":["a","b"],"price":1.5,"context":{"page":"x \"y\""}"#).ok();
    let tables = [
        ("ts,item,tags,price,context.page", r#"1700000000,1,"a,b",1.5,"x ""y""""#),
        (" Item ;TS;Price;tags;context.page;other", r#"1.0;2023-11-14 22:13:20;1,5;a,b;x "y";"#),
        ("ts\titem\ttags\tprice\tcontext.page", "1700000000000\t1\ta,b\t15e-1\tx \"y\""),
    ];
    for (header, row) in tables {
        assert_eq!(read_row(&[], KeepJson::Nothing, header, row), Ok(json.clone()), "{row}");
    }
}

#[test]
fn reading_options_select_rename_and_blank() {
    let options = ["exposure.where.kind=[\"view\", 3]", "exposure.rename.sku=item", "exposure.null=NA"];
    let row = |row| read_row(&options, KeepJson::Nothing, "kind,ts,sku,price", row);
    assert_eq!(row("view,1700000000,1,NA"), Ok(read("").ok()));
    assert_eq!(row("3.0,1700000000,1,"), Ok(read("").ok()));
    assert_eq!(row("buy,nonsense,,"), Ok(None));
}

#[test]
fn a_cleaned_event_has_its_new_names_and_no_old_labels() {
    let options = ["exposure.rename.sku=item", "exposure.null=NA"];
    let row = read_row(
        &options,
        KeepJson::Cleaned,
        "ts,sku,click,zip,price,note",
        r#"1700000000,7,1,007,NA,"a""b""#,
    );
    let event = br#"{"ts":1700000000,"sku":7,"click":1,"zip":"007","price":"NA","note":"a\"b"}"#;
    for event in [row, read_with(RecordReader::new(decoder(&options, KeepJson::Cleaned), None), event)] {
        let json: serde_json::Value =
            serde_json::from_slice(event.unwrap().unwrap().body.part(BodyPart::Json)).unwrap();
        assert_eq!(
            json,
            json!({ "ts": 1_700_000_000, "item": 7, "zip": "007", "price": null, "note": "a\"b" })
        );
    }
}

#[test]
fn a_rejection_names_the_field_and_the_cause() {
    let deep = format!(",\"x\":{}{}", "[".repeat(64), "]".repeat(64));
    let long = format!(",\"tags\":[{}0]", "0,".repeat(MAX_LIST_ITEMS));
    let large = format!(",\"x\":\"{}\"", "a".repeat(MAX_EVENT_BYTES));
    let faults = [
        (r#","price":"cheap""#, "`price`: \"cheap\" is not a number"),
        (r#","context":{"page":[1]}"#, "`context.page`: it holds several values"),
        (r#","item":null"#, "`item` is missing, and click.key needs it"),
        (",", "expected a name in double quotes at byte 27"),
        (&deep, "no more than 64 levels"),
        (&long, "longer than the limit of 20000"),
        (&large, "larger than the limit of 1 MiB"),
    ];
    for (fields, cause) in faults {
        assert!(read(fields).unwrap_err().contains(cause), "{cause}");
    }
}

/// Generates text from fragments of JSON. It is often valid, and more often just short of that.
fn almost_json() -> impl Strategy<Value = String> {
    let fragments = [
        "{",
        "}",
        "[",
        "]",
        ",",
        ":",
        "\"",
        "\"ts\":",
        "\"item\":",
        "\"tags\":",
        "\"context\":",
        "\"price\":",
        "\"a\"",
        "1",
        "0",
        "-",
        ".",
        "e1",
        "null",
        "true",
        " ",
        "\\",
        "\\n",
        "\\u00e9",
        "é",
        "\n",
        "1700000000",
    ];
    prop::collection::vec(prop::sample::select(fragments.to_vec()), 0..9)
        .prop_map(|fragments| fragments.concat())
}

proptest! {
    #![proptest_config(seeded(20_000))]

    #[test]
    fn the_scanner_takes_what_serde_json_takes(text in almost_json()) {
        prop_assert_eq!(JsonScanner::parse_all(&text).is_ok(), serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok());
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn no_bytes_make_a_reader_panic(value in almost_json(), bytes: Vec<u8>, field in prop::sample::select(vec!["ts", "item", "tags", "price"])) {
        let event = format!(r#"{{"ts":1,"item":1,"{field}":{value}}}"#);
        for record in [event.as_bytes(), &bytes] {
            _ = read_with(RecordReader::new(decoder(&[], KeepJson::Cleaned), None), record);
        }
        _ = read_row(&[], KeepJson::Cleaned, "ts,item,tags,price", &format!("1,1,{value},{}", String::from_utf8_lossy(&bytes)));
    }

    /// The picker remembers the order of the last event's members, which must not affect the result.
    #[test]
    fn an_event_decodes_the_same_whatever_came_before(
        orders in prop::collection::vec(Just(vec![r#""ts":9"#, r#""item":1"#, r#""tags":[2]"#, r#""x":0"#, r#""price" : 3"#]).prop_shuffle(), 3),
        length in 0..5usize,
    ) {
        let mut reader = RecordReader::new(decoder(&[], KeepJson::Nothing), None);
        let (mut body, record) = (Vec::new(), |members: &[&str]| format!("{{{}}}", members.join(",")));
        reader.read(record(&orders[0][..length]).as_bytes(), NOW, &mut Vec::new(), drop);
        reader.read(record(&orders[1]).as_bytes(), NOW, &mut body, |read| _ = read.unwrap());
        let fresh = read_with(RecordReader::new(decoder(&[], KeepJson::Nothing), None), record(&orders[2]).as_bytes()).unwrap().unwrap();
        prop_assert_eq!(body, fresh.body.bytes());
    }
}
