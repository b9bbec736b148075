//! The JSON Schemas accept what the binary accepts, and refuse what it refuses.

use serde_json::{Value, json};

use crate::support::{LOGS, Shop, repository};

fn schema(name: &str) -> jsonschema::Validator {
    let text = std::fs::read_to_string(repository(&format!("schemas/{name}.schema.json"))).unwrap();
    jsonschema::validator_for(&serde_json::from_str(&text).unwrap()).unwrap()
}

#[test]
fn an_event_fits_its_schema_exactly_when_it_is_not_rejected() {
    let shop = Shop::with(300);
    let values = json!([null, "", "x", "7", 7, 7.5, -1, true, "NaN", "2024-05-01T10:00:00Z", [], [1, "a"], [[1]], { "a": 2 }, { "a": "b" }]);
    let kinds = [
        ("exposure", &["ts", "item_id", "user_id", "tags", "price", "other"][..]),
        ("click", &["ts", "item_id"]),
        ("conversion", &["ts", "request_id"]),
    ];
    let mut invalid = Vec::new();
    for (kind, fields) in kinds {
        let (file, schema) = (format!("{kind}s.jsonl"), schema(kind));
        let mut events = shop.rows(&file);
        assert!(events.iter().all(|event| schema.is_valid(event)));
        for (field, value) in
            fields.iter().flat_map(|field| values.as_array().unwrap().iter().map(move |value| (field, value)))
        {
            let mut event = events[0].clone();
            event[field] = value.clone();
            invalid.extend((!schema.is_valid(&event)).then(|| event.to_string()));
            events.push(event);
        }
        shop.write_rows(&file, &events);
    }
    shop.ok(&format!("replay {LOGS} --set rejected.file=rejected.jsonl"));
    assert!(invalid.len() > 50);
    assert_eq!(
        shop.rows("rejected.jsonl")
            .iter()
            .map(|rejected| rejected["event"].as_str().unwrap())
            .collect::<Vec<_>>(),
        invalid
    );
}

#[test]
fn settings_fit_their_schema_when_they_are_accepted() {
    let (shop, schema) = (Shop::with(10), schema("settings"));
    let base = shop.read("postclick.toml");
    let additions = [
        ("", true),
        ("max_wait = \"1h30m\"\n[kafka]\nretries = 3\n[embedding]\nmemory = \"1.5GiB\"", true),
        ("[joined]\nwhere = { a = 1, b = [\"x\"] }\nnull = \"NA\"", true),
        ("[features.colour]\nkind = \"ids\"\ndim = 3", true),
        ("[features.colour]\nkind = \"text\"", false),
        ("max_wait = \"5\"", false),
        ("sed = 1", false),
        ("[joined]\nkey = \"a\"", false),
    ];
    for (at, (addition, valid)) in additions.into_iter().enumerate() {
        shop.write("postclick.toml", base.clone() + addition);
        assert_eq!(
            schema.is_valid(&toml::from_str::<Value>(&shop.read("postclick.toml")).unwrap()),
            valid,
            "{addition}"
        );
        shop.spawn(&format!("replay {LOGS} --checkpoint c{at}")).finish(if valid { 0 } else { 2 });
    }
}

#[test]
fn every_setting_is_in_the_docs() {
    let shop = Shop::with(10);
    shop.replay("c", "");
    let docs = std::fs::read_to_string(repository("docs/settings.md")).unwrap();
    let settings = shop.json("inspect --checkpoint c")["settings"].take();
    for (section, keys) in settings.as_object().unwrap().iter().filter(|(section, _)| *section != "features")
    {
        for key in keys.as_object().unwrap().keys() {
            assert!(
                docs.contains(&format!("`{section}.{key}`")) || docs.contains(&format!("`{key}`")),
                "{section}.{key}"
            );
        }
    }
}
