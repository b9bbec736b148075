//! Tables, for a terminal and for a page.

use comfy_table::{CellAlignment, presets};

use super::HtmlEscaped;

/// A table whose first column names the rows, and whose other columns hold figures.
#[derive(Clone, Default)]
pub struct ReportTable {
    pub header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl ReportTable {
    pub fn new<'a>(
        header: impl IntoIterator<Item = &'a str>,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) -> Self {
        Self { header: header.into_iter().map(str::to_owned).collect(), rows: rows.into_iter().collect() }
    }

    /// Leaves out the columns in which no figure is defined.
    pub fn without_empty_columns(mut self) -> Self {
        let used: Vec<bool> = (0..self.header.len())
            .map(|column| self.rows.iter().any(|row| row[column] != UNDEFINED))
            .collect();
        for row in self.rows.iter_mut().chain([&mut self.header]) {
            let mut used = used.iter();
            row.retain(|_| used.next() == Some(&true));
        }
        self
    }

    /// The table as aligned text. Control characters in a cell are shown as escapes.
    pub fn text(&self) -> String {
        let printable = |cell: &String| {
            cell.chars()
                .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
                .collect::<String>()
        };
        let cells = |row: &Vec<String>| row.iter().map(printable).collect::<Vec<_>>();
        let mut table = comfy_table::Table::new();
        table
            .load_style(presets::NOTHING)
            .set_header(cells(&self.header))
            .add_rows(self.rows.iter().map(cells));
        for (at, column) in table.column_iter_mut().enumerate() {
            column.set_padding((0, 2));
            column.set_cell_alignment(if at == 0 { CellAlignment::Left } else { CellAlignment::Right });
        }
        table.trim_fmt() + "\n"
    }

    pub fn html(&self) -> String {
        let row = |tag: &str, cells: &[String]| {
            format!(
                "<tr>{}</tr>\n",
                cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", HtmlEscaped(cell))).collect::<String>()
            )
        };
        format!(
            "<div class=\"wide\"><table>\n{}{}</table></div>\n",
            row("th", &self.header),
            self.rows.iter().map(|cells| row("td", cells)).collect::<String>()
        )
    }
}

const UNDEFINED: &str = "-";

pub fn table<'a>(
    header: impl IntoIterator<Item = &'a str>,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    ReportTable::new(header, rows).text()
}

pub fn figure(value: Option<f64>) -> String {
    value.map_or(UNDEFINED.into(), |value| format!("{value:.4}"))
}
