//! The manual names all that there is, and its tutorial works.

use std::path::Path;
use std::process::Command;

use crate::support::{Broker, Running, Shop, free_port, repository};

#[test]
fn the_tutorial_runs_and_prints_what_it_shows() {
    let page = std::fs::read_to_string(repository("docs/tutorial.md")).unwrap();
    let blocks = |language: &str| -> String {
        page.split("```").filter_map(|block| block.strip_prefix(language)).collect()
    };
    let (shop, address) = (Shop::empty(), format!("127.0.0.1:{}", free_port()));
    let broker = Broker::private();
    let script = format!(
        "trap 'kill $! 2>/dev/null || true' EXIT\n{}",
        blocks("sh\n").replace("127.0.0.1:8080", &address).replace("localhost:9092", &broker.address())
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

/// The anchor that a heading gets on GitHub.
fn anchor(heading: &str) -> String {
    let kept = heading.trim().chars().filter(|c| c.is_alphanumeric() || " -_".contains(*c));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let docs = std::fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let roots = ["README.md", "ARCHITECTURE.md", "CONTRIBUTING.md"].map(repository);
    let mut followed = 0;
    for page in docs.chain(roots).filter(|path| path.extension().is_some_and(|ending| ending == "md")) {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            assert!(target.exists(), "{}: {link}", page.display());
            if !section.is_empty() {
                let target = std::fs::read_to_string(target).unwrap();
                let mut headings = target.lines().filter_map(|line| line.strip_prefix("##"));
                let is_there = headings.any(|heading| anchor(heading.trim_start_matches('#')) == section);
                assert!(is_there, "{}: {link}", page.display());
            }
            followed += 1;
        }
    }
    assert!(followed > 100);
}
