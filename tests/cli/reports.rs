//! The HTML reports, as Chromium sees them.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::support::{LOGS, Running, Shop, assert_says};

/// The page's document, after any script in it has run.
fn in_browser(shop: &Shop, page: &str) -> String {
    let mut browser = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()));
    browser.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]);
    browser.args([
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--dump-dom",
    ]);
    // Its sandbox does not start for root.
    browser.args((shop.path(page).metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
    browser.arg(format!("--user-data-dir={}", shop.path("browser").display())).arg(shop.path(page));
    let document = Running::start(browser).finish(0).stdout;
    for foreign in ["<script", "<img", "<link", "<iframe", "url(", "http:", "https:", "NaN", "inf,"] {
        assert!(!document.contains(foreign), "{foreign} is in {document}");
    }
    document
}

#[test]
fn an_evaluation_has_every_plot_and_users_text_stays_text() {
    let shop = Shop::with(20_000);
    shop.replay("<img>", "");
    shop.write(
        "test.jsonl",
        shop.read("test.jsonl")
            .replace("phone", "<script>document.title='run'</script>")
            .replace("tablet", "\\u001b[2J"),
    );
    let text =
        shop.ok("evaluate --checkpoint <img> test.jsonl --slice-by device --report report.html").stdout;
    assert!(text.contains("\\u{1b}[2J") && !text.contains('\u{1b}'));
    let document = in_browser(&shop, "report.html");
    assert_says(
        &document,
        &[
            "<title>postclick evaluation",
            "<td>&lt;script&gt;document.title='run'&lt;/script&gt;</td>",
            "&lt;img&gt; (multi-dr)",
        ],
    );
    assert_eq!((document.matches("<svg").count(), document.matches("<polyline").count()), (7 + 2, 7 + 2 * 3));
    let conversions = &shop.json("inspect --checkpoint <img>")["conversions"];
    let in_window =
        1.0 - conversions["corrections"].as_f64().unwrap() / conversions["joined"].as_f64().unwrap();
    assert_says(
        &document,
        &[&format!("the window captures {:.0}% and the attribution 100%", 100.0 * in_window)],
    );
}

#[test]
fn a_comparison_plots_its_sweeps_and_the_delays_of_joined_rows() {
    let shop = Shop::with(3000);
    shop.ok(&format!("join {LOGS} --output joined.jsonl"));
    let sweep = "--estimators base,multi-dr --sweep model.lambda=1,2,4 --seeds 2";
    shop.ok(&format!("compare --config postclick.toml --joined joined.jsonl --test joined.jsonl {sweep} --report report.html"));
    let document = in_browser(&shop, "report.html");
    assert_says(
        &document,
        &[
            "Sweep of model.lambda",
            "multi-dr, model.lambda=4",
            "Of the test rows' conversions, the window captures",
        ],
    );
    assert_eq!(
        (document.matches("<svg").count(), document.matches("<polyline").count()),
        (10, 3 * 2 + 6 * 6 + 1)
    );
}

#[test]
fn a_report_with_nothing_to_plot_says_so_and_no_input_is_overwritten() {
    let shop = Shop::with(0);
    shop.replay("c", "");
    shop.ok("evaluate --checkpoint c /dev/null --report report.html");
    assert_eq!(in_browser(&shop, "report.html").matches("Nothing to plot").count(), 7);
    assert_says(
        &shop.fails(2, "evaluate --checkpoint c --report test.jsonl clicks.jsonl"),
        &["must end in .html"],
    );
    assert_says(
        &shop.fails(1, "evaluate --checkpoint c test.jsonl --report nowhere/report.html"),
        &["cannot write nowhere/report.html"],
    );
}
