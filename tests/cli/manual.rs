//! The manual names all that there is, and its tutorial works.

use std::path::Path;
use std::process::Command;

use crate::support::{Running, Shop, free_port, repository};

#[test]
fn the_tutorial_runs_and_prints_what_it_shows() {
    let page = std::fs::read_to_string(repository("docs/tutorial.md")).unwrap();
    let blocks = |language: &str| -> String {
        page.split("```").filter_map(|block| block.strip_prefix(language)).collect()
    };
    let (shop, address) = (Shop::empty(), format!("127.0.0.1:{}", free_port()));
    let script = format!(
        "trap 'kill $! 2>/dev/null || true' EXIT\n{}",
        blocks("sh\n").replace("127.0.0.1:8080", &address)
    );
    let binaries = Path::new(env!("CARGO_BIN_EXE_postclick")).parent().unwrap().display();
    let mut shell = Command::new("bash");
    shell.args(["-e", "-c", &script]).current_dir(shop.path("")).env("no_proxy", "*");
    shell.env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()));
    let printed = Running::start(shell).finish(0).stdout;
    let mut rest = &printed[..];
    for piece in blocks("text\n").split(['\n', '…']).map(str::trim) {
        rest = rest.split_once(piece).unwrap_or_else(|| panic!("{piece:?} is not in:\n{rest}")).1;
    }
}

#[test]
fn every_setting_is_in_the_docs() {
    let shop = Shop::with(10);
    shop.replay("c", "");
    let pages = ["docs/settings.md", "docs/editions.md"];
    let docs = pages.map(|page| std::fs::read_to_string(repository(page)).unwrap()).concat();
    let settings = shop.json("inspect --checkpoint c")["settings"].take();
    for (section, keys) in settings.as_object().unwrap().iter().filter(|(section, _)| *section != "features")
    {
        for key in keys.as_object().map_or(vec![section], |keys| keys.keys().collect()) {
            assert!(
                docs.contains(&format!("`{section}.{key}`")) || docs.contains(&format!("`{key}`")),
                "{section}.{key}"
            );
        }
    }
}
