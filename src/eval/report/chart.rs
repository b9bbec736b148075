//! Line charts, as inline SVG.

use super::HtmlEscaped;
use crate::types::Span;

const WIDTH: f64 = 400.0;
const HEIGHT: f64 = 280.0;
/// The plot's edges: left, right, top and bottom.
const FRAME: [f64; 4] = [56.0, WIDTH - 18.0, 10.0, HEIGHT - 44.0];

/// How the values on a chart's x axis are labelled.
#[derive(Clone, Default)]
pub enum AxisScale {
    #[default]
    Linear,
    /// The values are base-10 logarithms.
    Decades,
    /// The values are base-10 logarithms of seconds.
    Durations,
    /// The values are indexes into this list.
    Names(Vec<String>),
}

/// One line of a chart.
pub struct ChartSeries {
    /// The line's index in the page's legend, or `None` for the colour of the text.
    pub colour: Option<usize>,
    /// x, y, and the half-height of an error bar.
    pub points: Vec<[f64; 3]>,
}

/// A line chart.
#[derive(Default)]
pub struct Chart {
    pub title: String,
    pub x: String,
    pub y: &'static str,
    pub scale: AxisScale,
    pub series: Vec<ChartSeries>,
    /// Draw the line of perfect calibration, on equal axes.
    pub diagonal: bool,
    pub dots: bool,
    /// At most two vertical lines, each with its x and its label.
    pub marks: Vec<(f64, String)>,
}

/// Chooses round tick values that enclose a range, each with its label.
fn round_ticks(low: f64, high: f64) -> Vec<(f64, String)> {
    let span = (high - low).max(high.abs() * 1e-3).max(1e-9);
    let power = 10f64.powf((span / 5.0).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * power)
        .find(|step| span / step <= 5.0)
        .unwrap_or(10.0 * power);
    let (unit, suffix) =
        [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|(unit, _)| high >= *unit).unwrap_or((1.0, ""));
    let decimals = (-(step / unit).log10().floor()).max(0.0) as usize;
    let first = (low / step + 1e-9).floor() as i64;
    let steps = first..=((high / step - 1e-9).ceil() as i64).max(first + 1);
    steps
        .map(|at| at as f64 * step)
        .map(|value| (value, format!("{:.decimals$}{suffix}", value / unit)))
        .collect()
}

impl AxisScale {
    fn ticks(&self, low: f64, high: f64) -> Vec<(f64, String)> {
        match self {
            Self::Linear => round_ticks(low, high),
            Self::Decades => (low.floor() as i32..=high.ceil() as i32)
                .map(|power| (power.into(), 10f64.powi(power).to_string()))
                .collect(),
            Self::Durations => {
                let ticks = [1, 10, 60, 600, 3600, 21_600, 86_400, 604_800]
                    .map(|seconds| ((seconds as f64).log10(), Span::seconds(seconds).to_string()));
                ticks.into_iter().filter(|(value, _)| *value <= high).collect()
            }
            Self::Names(names) => (0..).map(f64::from).zip(names.iter().cloned()).collect(),
        }
    }
}

/// Maps the range of some values to a range of pixels.
fn projection(values: impl Iterator<Item = f64> + Clone, from: f64, to: f64) -> impl Fn(f64) -> f64 {
    let (low, high) = extent(values);
    move |value| {
        if high > low { from + (value - low) / (high - low) * (to - from) } else { (from + to) / 2.0 }
    }
}

fn extent(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)))
}

impl Chart {
    pub fn html(mut self) -> String {
        for series in &mut self.series {
            series.points.retain(|point| point.iter().all(|value| value.is_finite()));
        }
        let empty = self.series.iter().all(|series| series.points.is_empty());
        let plot = if empty { "<p class=\"none\">Nothing to plot.</p>".into() } else { self.svg() };
        format!("<figure><figcaption>{}</figcaption>{plot}</figure>\n", HtmlEscaped(&self.title))
    }

    fn svg(&self) -> String {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let mut across = extent(points().map(|point| point[0]).chain(self.marks.iter().map(|mark| mark.0)));
        let mut up = extent(points().flat_map(|[_, y, error]| [y - error, y + error]));
        if self.diagonal {
            across = (0.0, across.1.max(up.1));
            up = across;
        }
        let x_ticks = self.scale.ticks(across.0, across.1);
        let y_ticks = round_ticks(up.0, up.1);
        let [left, right, top, bottom] = FRAME;
        let x = projection(x_ticks.iter().map(|tick| tick.0).chain([across.0, across.1]), left, right);
        let y = projection(y_ticks.iter().map(|tick| tick.0), bottom, top);
        let line = |class: &str, [x1, y1, x2, y2]: [f64; 4]| {
            format!(r#"<line class="{class}" x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}"/>"#)
        };
        let label = |anchor: &str, x: f64, y: f64, text: &str| {
            format!(r#"<text text-anchor="{anchor}" x="{x:.1}" y="{y:.1}">{}</text>"#, HtmlEscaped(text))
        };

        let mut svg = format!(
            r#"<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{}">"#,
            HtmlEscaped(&self.title)
        );
        for (value, text) in &x_ticks {
            svg += &(line("grid", [x(*value), top, x(*value), bottom])
                + &label("middle", x(*value), bottom + 16.0, text));
        }
        for (value, text) in &y_ticks {
            svg += &(line("grid", [left, y(*value), right, y(*value)])
                + &label("end", left - 6.0, y(*value) + 4.0, text));
        }
        svg += &label("middle", (left + right) / 2.0, HEIGHT - 6.0, &self.x);
        svg += &format!(
            r#"<g transform="rotate(-90)">{}</g>"#,
            label("middle", -(top + bottom) / 2.0, 11.0, self.y)
        );
        svg.extend(self.diagonal.then(|| line("guide", [left, bottom, right, top])));
        // A rising curve leaves room at the top for the first mark's label, and at the bottom for the second's.
        for ((value, text), height) in self.marks.iter().zip([top + 14.0, bottom - 8.0]) {
            let (anchor, gap) = if x(*value) < left + 120.0 { ("start", 5.0) } else { ("end", -5.0) };
            svg += &(line("guide", [x(*value), top, x(*value), bottom])
                + &label(anchor, x(*value) + gap, height, text));
        }
        for ChartSeries { colour, points } in &self.series {
            let path: String =
                points.iter().map(|point| format!("{:.1},{:.1} ", x(point[0]), y(point[1]))).collect();
            svg += &format!(
                r#"<g class="series {}"><polyline points="{path}"/>"#,
                colour.map_or(String::new(), super::colour)
            );
            for [at, value, error] in points.iter().filter(|_| self.dots || points.len() == 1) {
                svg += &format!(r#"<circle cx="{:.1}" cy="{:.1}" r="2.2"/>"#, x(*at), y(*value));
                svg.extend(
                    (*error > 0.0).then(|| line("", [x(*at), y(value - error), x(*at), y(value + error)])),
                );
            }
            svg += "</g>";
        }
        svg + "</svg>"
    }
}
