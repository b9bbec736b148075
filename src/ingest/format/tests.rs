use proptest::prelude::*;

use super::schema::{ConfluentFrame, RecordSchema, SchemaText};
use super::*;
use crate::config::{InputFormat, ReadOptions};
use crate::seeded;
use crate::types::Stream;

const EVENT: &str = r#"{"ts":1735689600123,"request_id":7,"item_id":"é","tags":[1,2],"price":0.25}"#;

fn ours(format: InputFormat) -> RecordSchema {
    let reading = ReadOptions { format, ..ReadOptions::default() };
    SchemaText::of(Stream::Exposure, &reading).unwrap().unwrap().compile().unwrap()
}

fn encoded(schema: &RecordSchema) -> Vec<u8> {
    let mut record = Vec::new();
    schema.encode(EVENT, Some(258), &mut record).unwrap();
    record
}

#[test]
fn a_framed_record_reads_back_as_its_event() {
    for schema in [InputFormat::Avro, InputFormat::Protobuf].map(ours) {
        let (record, mut json) = (encoded(&schema), Vec::new());
        assert_eq!(record[..5], [0, 0, 0, 1, 2]);
        assert_eq!(
            schema.decode_framed(ConfluentFrame::of(&record).unwrap(), &mut json).unwrap(),
            "postclick.Exposure"
        );
        let event: serde_json::Value = serde_json::from_slice(&json).unwrap();
        let fields = ["request_id", "item_id", "tags", "price"].map(|name| event[name].to_string());
        assert_eq!(fields, [r#""7""#, r#""é""#, r#"["1","2"]"#, "0.25"]);
    }
}

#[test]
fn a_panic_in_another_crate_is_an_error() {
    assert!(catch_panic::<()>(|| panic!("damaged")).is_err());
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn no_bytes_make_a_record_or_a_schema_panic(writes: Vec<(prop::sample::Index, u8)>, noise: Vec<u8>) {
        let damaged = |mut bytes: Vec<u8>| {
            writes.iter().take(3).for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            bytes
        };
        for format in [InputFormat::Avro, InputFormat::Protobuf] {
            let schema = ours(format);
            for record in [damaged(encoded(&schema)), noise.clone()] {
                let mut json = Vec::new();
                if ConfluentFrame::of(&record).is_some_and(|frame| schema.decode_framed(frame, &mut json).is_ok()) {
                    prop_assert!(crate::types::JsonObject::parse(std::str::from_utf8(&json)?).is_ok());
                }
                _ = schema.decode(&record, &mut json);
            }
            let source = SchemaText::of(Stream::Click, &ReadOptions { format, ..ReadOptions::default() })?.unwrap();
            let text = String::from_utf8_lossy(&damaged(source.text.clone().into())).into();
            _ = SchemaText { text, ..source }.compile();
        }
    }
}
