//! One self-contained page of tables and plots. It has no script, and loads nothing.

mod chart;
mod comparisons;
mod plots;
mod table;

use std::fmt;

pub use self::chart::{AxisScale, Chart, ChartSeries};
pub use self::comparisons::{differences, interval, rankings};
pub use self::plots::TrainingHistory;
pub use self::table::{ReportTable, figure, table};
use super::measure::Evaluation;

/// Displays text with HTML's special characters escaped, so that it stays text in an element or an attribute.
struct HtmlEscaped<'a>(&'a str);

impl fmt::Display for HtmlEscaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ if c.is_control() => write!(f, "{}", c.escape_default()),
            _ => write!(f, "{c}"),
        })
    }
}

/// The CSS class of the `at`th colour.
fn colour(at: usize) -> String {
    format!("c{}", at % 12)
}

fn legend<'a>(names: impl Iterator<Item = &'a String>) -> String {
    let entries: String = names
        .enumerate()
        .map(|(at, name)| format!("<span><i class=\"{}\"></i>{}</span>", colour(at), HtmlEscaped(name)))
        .collect();
    format!("<div class=\"legend\">{entries}</div>\n")
}

fn section(title: &str, explanation: &str, charts: Vec<Chart>) -> String {
    let charts: String = charts.into_iter().map(Chart::html).collect();
    format!(
        "<h2>{}</h2>\n<p>{}</p>\n<div class=\"charts\">\n{charts}</div>\n",
        HtmlEscaped(title),
        HtmlEscaped(explanation)
    )
}

/// One model in a report.
pub struct ReportedModel {
    pub name: String,
    pub evaluation: Evaluation,
    pub history: TrainingHistory,
}

/// A table, with the text that goes before it.
pub struct CaptionedTable {
    pub caption: String,
    pub table: ReportTable,
}

/// Charts with a line for each of `lines`: of a swept setting, or of the periods of a backtest.
pub struct ChartSection {
    pub title: String,
    pub explanation: &'static str,
    pub lines: Vec<String>,
    pub charts: Vec<Chart>,
}

/// The HTML report of `evaluate`, `compare` or `backtest`.
pub struct Report {
    pub title: &'static str,
    pub blocks: Vec<CaptionedTable>,
    pub sections: Vec<ChartSection>,
    pub models: Vec<ReportedModel>,
}

impl CaptionedTable {
    pub fn new(caption: impl Into<String>, table: ReportTable) -> Self {
        Self { caption: caption.into(), table }
    }

    /// A paragraph without a table.
    pub fn remark(text: impl Into<String>) -> Self {
        Self::new(text, ReportTable::default())
    }

    pub fn text(&self) -> String {
        if self.table.rows.is_empty() {
            format!("{}\n", self.caption)
        } else {
            format!("{}\n\n{}", self.caption, self.table.text())
        }
    }

    fn html(&self) -> String {
        let table = if self.table.rows.is_empty() { String::new() } else { self.table.html() };
        format!("<p>{}</p>\n{table}", HtmlEscaped(&self.caption.replace('\n', " ")))
    }
}

impl Report {
    pub fn html(self) -> String {
        let mut page = format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>{0}</title>\n<style>\n{1}</style>\n<h1>{0}</h1>\n",
            self.title,
            include_str!("style.css")
        );
        page.extend(self.blocks.iter().map(CaptionedTable::html));
        for ChartSection { title, explanation, lines, charts } in self.sections {
            let charts = section(&title, explanation, charts);
            page += &format!("<section>\n{charts}{}</section>\n", legend(lines.iter()));
        }
        page.extend(self.models.iter().map(plots::slices));
        let names = legend(self.models.iter().map(|model| &model.name));
        page + &format!("<section>\n{names}{}</section>\n</html>\n", plots::sections(&self.models).concat())
    }
}
