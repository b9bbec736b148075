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
        let record = encoded(&schema);
        let mut json = Vec::new();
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

fn read_back(format: InputFormat, text: &str, event: &str) -> Result<String, crate::types::Cause> {
    let (mut record, mut json) = (Vec::new(), Vec::new());
    let schema = SchemaText { format, text: text.into(), ..SchemaText::default() }.compile()?;
    schema.encode(event, None, &mut record)?;
    schema.decode(&record, &mut json)?;
    Ok(String::from_utf8(json).unwrap())
}

#[test]
fn an_avro_default_that_does_not_fit_its_type_is_ignored() {
    let schema =
        r#"{"type":"record","name":"E","fields":[{"name":"default","type":"string","default":null}]}"#;
    assert_eq!(read_back(InputFormat::Avro, schema, r#"{"default":"a"}"#).unwrap(), r#"{"default":"a"}"#);
}

#[test]
fn googles_common_types_are_built_in() {
    let names = "calendar_period color date datetime dayofweek decimal expr fraction interval latlng localized_text \
                 money month phone_number postal_address quaternion timeofday";
    let imports: String =
        names.split(' ').map(|name| format!("import \"google/type/{name}.proto\";")).collect();
    let schema = format!("syntax = \"proto3\"; {imports} message E {{ google.type.Money price = 1; }}");
    let event = r#"{"price":{"currency_code":"EUR","units":3,"nanos":5}}"#;
    assert_eq!(read_back(InputFormat::Protobuf, &schema, event).unwrap(), event);
}

#[test]
fn an_edition_keeps_the_presence_of_each_field() {
    let schema = r#"// A comment; with { punctuation.
        edition = "2023";
        option java_package = "a;b{\"";
        message E {
          reserved old; extensions 100 to 199;
          int32 explicit = 1 [default = 7];
          int32 implicit = 2 [features.field_presence = IMPLICIT]; /* } */
          repeated int32 list = 3 [features.repeated_field_encoding = EXPANDED];
          map<string, Kind> kinds = 4;
          oneof choice { string text = 5; }
          enum Kind { option features.enum_type = CLOSED; NONE = 0; SOME = 1 [(note) = { a: "b" }]; }
        }
        extend E { int32 more = 100; }"#;
    let read =
        |schema: &str| read_back(InputFormat::Protobuf, schema, r#"{"list":[1],"kinds":{"a":"SOME"}}"#);
    assert_eq!(read(schema).unwrap(), r#"{"implicit":0,"list":[1],"kinds":{"a":"SOME"}}"#);
    let implicit = schema.replace("message E", "option features.field_presence = IMPLICIT; message E");
    assert!(read(&implicit).unwrap().starts_with(r#"{"explicit":0,"implicit":0,"#));
    let delimited = schema.replace("default = 7", "features.message_encoding = DELIMITED");
    assert!(read(&delimited).unwrap_err().contains("DELIMITED"));
}
