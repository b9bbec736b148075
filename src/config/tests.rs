use super::check::SettingsPurpose;
use super::*;

const JOINED: &str = "[features]\nitem = \"id\"\n";

impl Settings {
    /// Settings for a test: one feature, and these overrides.
    pub fn with(overrides: &[&str]) -> Self {
        parse(JOINED, overrides).unwrap()
    }
}

fn parse(text: &str, overrides: &[&str]) -> Result<Settings, String> {
    let overrides: Vec<_> = overrides.iter().map(|flag| flag.to_string()).collect();
    Settings::parse("shop.toml", text, &overrides, SettingsPurpose::ReplayJoined)
        .map_err(|error| error.to_string())
}

#[test]
fn an_unknown_key_is_named_with_its_line_and_the_nearest_one() {
    let error = parse(&format!("{JOINED}\n[join]\nwindw = \"1m\""), &[]).unwrap_err();
    assert_eq!(error, "shop.toml, line 5: join.windw: unknown setting `windw`; did you mean `window`?");
}

#[test]
fn a_wrong_value_is_refused_by_name() {
    for (flag, expected) in [
        ("model.estimator=multi_dr", "model.estimator: unknown value `multi_dr`; did you mean `multi-dr`?"),
        ("train.batch=0", "train.batch: 0 is not between 1 and"),
        ("train.batch=-1", "train.batch: invalid value"),
        ("join.window=10", "join.window: \"10\" is not a duration"),
        ("model.hidden=[8, 0]", "model.hidden: 0 is not between"),
        ("train.learning_rate=nan", "train.learning_rate"),
        ("embedding.memory=lots", "embedding.memory: \"lots\" is not a size"),
        ("features.item=idd", "features.item: unknown value `idd`"),
        ("features.item.dimm=3", "features.item.dimm"),
    ] {
        let error = parse(JOINED, &[flag]).unwrap_err();
        assert!(error.starts_with("--set: ") && error.contains(expected), "{error}");
    }
}

#[test]
fn a_label_among_the_features_is_refused_by_name() {
    assert!(parse(JOINED, &["features.click=id"]).unwrap_err().contains("`click` is a label"));
    assert!(parse(JOINED, &["joined.conversion=item"]).unwrap_err().contains("`item` is a label"));
}

#[test]
fn dots_in_feature_and_kafka_names_need_no_quotes() {
    let text = "[features]\ncontext.page = \"id\"\n[kafka]\nbootstrap.servers = \"a:1\"\nretries = 3";
    let settings = parse(text, &["features.context.page.dim=4", "kafka.sasl.password=007"]).unwrap();
    assert_eq!(settings.features["context.page"].dim, Some(4));
    let kafka: Vec<_> = settings.kafka.iter().map(|(key, value)| format!("{key}={}", value.0)).collect();
    assert_eq!(kafka, ["bootstrap.servers=a:1", "retries=3", "sasl.password=007"]);
}

#[test]
fn stored_settings_read_back_the_same_without_the_kafka_table() {
    let mut settings =
        Settings::with(&["kafka.sasl.password=hunter2", "train.max_wait=90s", "joined.where.a=[1, 2]"]);
    assert!(!serde_json::to_string(&settings).unwrap().contains("hunter2"));
    let stored = settings.for_reading(&[]).unwrap();
    settings.kafka.clear();
    assert_eq!(stored, settings);
}

#[test]
fn the_environment_is_read_outside_comments_and_stays_text_in_strings() {
    let lookup = |name: &str| match name {
        "N" => Some("64".to_owned()),
        "SECRET" => Some("a\"b\\c'\n#".to_owned()),
        _ => None,
    };
    let text = "n = ${N} # ${UNSET}\na = \"<${SECRET}>\"\nb = '${SECRET}'\nc = \"$${N}\"";
    let table: toml::Table = environment::expand(text, lookup).unwrap().parse().unwrap();
    assert_eq!(table["n"].as_integer(), Some(64));
    assert_eq!(table["a"].as_str(), Some("<a\"b\\c'\n#>"));
    assert_eq!(table["b"].as_str(), Some("a\"b\\c'\n#"));
    assert_eq!(table["c"].as_str(), Some("${N}"));
    let unset = environment::expand("\nx = \"${UNSET}\"", lookup).unwrap_err();
    assert_eq!(unset, (2, "the environment variable UNSET is not set".to_owned()));
}

#[test]
fn a_syntax_error_names_its_line_without_quoting_it() {
    let error = parse("[kafka]\n\"sasl.password\" = hunter2", &[]).unwrap_err();
    assert!(error.starts_with("shop.toml, line 2: ") && !error.contains("hunter2"), "{error}");
}
