//! The rules of the source layout that `ARCHITECTURE.md` describes.

use std::collections::BTreeMap;

use crate::support::{repository, tree};

/// The top-level modules. Each may import only those before it.
const LAYERS: [&str; 18] = [
    "types",
    "objects",
    "expression",
    "features",
    "config",
    "comm",
    "state",
    "ingest",
    "lookup",
    "join",
    "model",
    "eval",
    "train",
    "serve",
    "export",
    "tools",
    "api",
    "cli",
];

/// The paths of the code that exchanges data between workers, or starts them. No other may import `comm`.
const EXCHANGING: [&str; 7] = ["comm/", "state/", "join/mod.rs", "join/round/", "model/", "train/", "cli/"];

/// Each source file but the crate's roots, as its path below `src/` and its code without comments.
fn sources() -> Vec<(String, String)> {
    let root = repository("src");
    let files =
        tree(&root).into_iter().filter(|(path, _)| path.extension().is_some_and(|ending| ending == "rs"));
    let read = |(path, bytes): (std::path::PathBuf, Vec<u8>)| {
        let text = String::from_utf8(bytes).unwrap();
        let code: Vec<_> = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        (path.strip_prefix(&root).unwrap().to_str().unwrap().to_owned(), code.join("\n"))
    };
    files.map(read).filter(|(path, _)| path != "lib.rs" && path != "main.rs").collect()
}

fn first_word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// What is wrong with the imports of one file.
fn wrong_imports(path: &str, code: &str) -> Vec<String> {
    let (own, depth) = (first_word(path), path.trim_end_matches("/mod.rs").split('/').count());
    let layer = |name| LAYERS.iter().position(|layer| *layer == name);
    let mut faults = Vec::new();
    if layer(own).is_none() {
        faults.push(format!("{path}: `{own}` is not in the list of layers"));
    }
    // These two spellings would hide which module is meant.
    if code.contains("crate::{")
        || code.lines().any(|line| line.starts_with(&format!("use {}", "super::".repeat(depth))))
    {
        faults.push(format!("{path}: import other top-level modules as `crate::module::Item`"));
    }
    for imported in code.split("crate::").skip(1).map(first_word) {
        if layer(imported) > layer(own) {
            faults.push(format!("{path} imports `{imported}`, which comes after `{own}`"));
        } else if imported == "comm" && !EXCHANGING.iter().any(|start| path.starts_with(start)) {
            faults.push(format!("{path} imports `comm`, but must not talk to other workers"));
        }
    }
    faults
}

#[test]
fn every_import_points_to_an_earlier_layer() {
    let sources = sources();
    assert!(LAYERS.iter().all(|layer| sources.iter().any(|(path, _)| first_word(path) == *layer)));
    let faults: Vec<_> = sources.iter().flat_map(|(path, code)| wrong_imports(path, code)).collect();
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn a_wrong_import_is_found_however_it_is_spelled() {
    for code in [
        "use crate::train::Batcher;",
        "fn f() { crate::model::step() }",
        "use crate::{train, types};",
        "use super::super::train;",
        "use crate::comm::Communicator;",
    ] {
        assert_eq!(wrong_imports("join/clicks.rs", code).len(), 1, "{code}");
    }
    assert_eq!(wrong_imports("join/clicks.rs", "use super::routing;\nuse crate::types::Event;"), [""; 0]);
    assert_eq!(wrong_imports("misc/mod.rs", "").len(), 1);
}

/// The files that import each other in a circle, or import such files, given what each imports as `super::NAME`.
fn in_cycles(sources: &[(String, String)]) -> Vec<&str> {
    let imports_of = |path: &str, code: &str| -> Vec<String> {
        let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
        let lines = code.lines().filter_map(|line| line.strip_prefix("use super::"));
        let names = lines.flat_map(|line| line.split("::").next().unwrap().split(['{', ',', ' ']));
        names.map(|name| format!("{folder}/{}.rs", first_word(name))).collect()
    };
    let mut left: BTreeMap<_, _> =
        sources.iter().map(|(path, code)| (path.as_str(), imports_of(path, code))).collect();
    while let Some((&leaf, _)) =
        left.iter().find(|(_, imports)| imports.iter().all(|path| !left.contains_key(path.as_str())))
    {
        left.remove(leaf);
    }
    left.into_keys().collect()
}

#[test]
fn the_files_of_a_folder_do_not_import_each_other_in_a_circle() {
    assert_eq!(in_cycles(&sources()), [""; 0]);
    let circle = [("x/a.rs", "use super::b::B;"), ("x/b.rs", "use super::{a, c};"), ("x/c.rs", "")];
    assert_eq!(in_cycles(&circle.map(|(path, code)| (path.into(), code.into()))), ["x/a.rs", "x/b.rs"]);
}

#[test]
fn no_two_types_share_a_name() {
    let mut files_by_type = BTreeMap::<_, Vec<_>>::new();
    for (path, code) in sources() {
        for line in code.lines() {
            let mut words = line.split_whitespace().skip_while(|word| word.starts_with("pub"));
            // An indented `type` is an associated type, which its trait names.
            let is_type = |keyword| {
                matches!(keyword, "struct" | "enum" | "trait")
                    || (keyword == "type" && !line.starts_with(' '))
            };
            if words.next().is_some_and(is_type)
                && let Some(name) = words.next().map(first_word).filter(|name| !name.is_empty())
            {
                files_by_type.entry(name.to_owned()).or_default().push(path.clone());
            }
        }
    }
    assert!(files_by_type.len() > 200);
    files_by_type.retain(|_, files| files.len() > 1);
    assert!(files_by_type.is_empty(), "{files_by_type:#?}");
}
