//! Writes the logs of a synthetic shop, settings for them, and a test file with the true rates.

mod shop;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;

use self::shop::{DEVICES, PAGES, SimulatedExposure, SimulatedShop};
pub use self::shop::{FEATURES, TrueRates};
use crate::types::{IoContext, PerStream, Result, RngKey, Span, Stream};

/// When the logs begin: 2025-01-01, in milliseconds like all times here.
const START: u64 = 1_735_689_600_000;
const WINDOW: u64 = 60_000;

/// The time between exposures, which gives twenty a second.
const INTERVAL: u64 = 50;

pub const CONFIG: &str = "postclick.toml";
pub const TEST: &str = "test.jsonl";

/// The parameters of `simulate`.
#[derive(Clone, Copy)]
pub struct Simulation {
    pub seed: u64,
    pub exposures: u64,
    pub test_rows: u64,
    /// How many users and items there are together.
    pub ids: u64,
    pub features: usize,
    pub rates: TrueRates,
    /// The share of conversions that come after their exposure's window.
    pub late: f64,
    /// The longest that a conversion takes.
    pub attribution: Span,
    /// If set, tastes drift, so that after this long each id's effects are independent of their first values.
    pub drift: Option<Span>,
}

impl Simulation {
    pub const DEFAULT: Self = Self {
        seed: 0,
        exposures: 1_000_000,
        test_rows: 100_000,
        ids: 50_000,
        features: FEATURES,
        rates: TrueRates { ctr: 0.15, cvr: 0.2 },
        late: 0.5,
        attribution: Span::seconds(1800),
        drift: None,
    };
}

/// The counts and true rates of what `simulate` wrote.
#[derive(Debug, Default, Serialize)]
pub struct SimulationSummary {
    pub exposures: u64,
    pub clicks: u64,
    pub conversions: u64,
    pub test_rows: u64,
    /// The mean true rates over the test file.
    pub true_ctr: Option<f64>,
    pub true_cvr: Option<f64>,
}

pub fn logs(directory: &Path) -> PerStream<PathBuf> {
    PerStream::from_fn(|stream| directory.join(format!("{}.jsonl", stream.plural())))
}

impl Simulation {
    pub fn write(&self, directory: &Path) -> Result<SimulationSummary> {
        let shop = SimulatedShop::new(self.seed, self.ids, self.features, self.rates);
        let mut written = SimulationSummary::default();
        fs::create_dir_all(directory)
            .and_then(|()| fs::write(directory.join(CONFIG), self.config()))
            .and_then(|()| self.write_logs(&shop, directory, &mut written))
            .and_then(|()| self.write_test(&shop, directory, &mut written))
            .at("write the simulation to", directory)?;
        Ok(written)
    }

    /// Writes the three logs, each in time order. Like real logs they end at one moment, so the last
    /// conversions are not in them.
    fn write_logs(
        &self,
        shop: &SimulatedShop,
        directory: &Path,
        written: &mut SimulationSummary,
    ) -> io::Result<()> {
        let create = |stream| File::create(&logs(directory)[stream]).map(BufWriter::new);
        let mut exposures = create(Stream::Exposure)?;
        let (mut clicks, mut conversions) =
            (DelayedLog::new(create(Stream::Click)?), DelayedLog::new(create(Stream::Conversion)?));
        for request in 0..self.exposures {
            let (rng, time) =
                (RngKey::seeded(self.seed).named("log").at(request), START + request * INTERVAL);
            let exposure = shop.exposure(rng.named("exposure"), self.drift_angle(request));
            write_fields(&mut exposures, time, request, &exposure)?;
            exposures.write_all(b"}\n")?;
            let (click, conversion) = outcome(rng, shop.rates(&exposure));
            let click_delay = 1 + rng.at(2).below(WINDOW / 3);
            if click {
                clicks.push(time + click_delay, request, exposure.item);
            }
            if conversion {
                // Late ones thin out toward the end of the attribution window.
                let late = WINDOW
                    + 1
                    + (rng.at(4).uniform().powi(3)
                        * (self.attribution.0 as u64 / 1000).saturating_sub(WINDOW + 1) as f64)
                        as u64;
                let delay = if rng.at(3).uniform() < self.late {
                    late
                } else {
                    click_delay + rng.at(4).below(WINDOW - click_delay)
                };
                conversions.push(time + delay, request, exposure.item);
            }
            clicks.write_until(time)?;
            conversions.write_until(time)?;
        }
        let end = START + self.exposures * INTERVAL + WINDOW;
        (written.exposures, written.clicks, written.conversions) =
            (self.exposures, clicks.finish(end)?, conversions.finish(end)?);
        exposures.flush()
    }

    fn write_test(
        &self,
        shop: &SimulatedShop,
        directory: &Path,
        written: &mut SimulationSummary,
    ) -> io::Result<()> {
        let mut out = BufWriter::new(File::create(directory.join(TEST))?);
        let (mut ctrs, mut cvrs) = (0.0, 0.0);
        for row in 0..self.test_rows {
            let (rng, request) = (RngKey::seeded(self.seed).named("test").at(row), self.exposures + row);
            let exposure = shop.exposure(rng.named("exposure"), self.drift_angle(request));
            let rates @ TrueRates { ctr, cvr } = shop.rates(&exposure);
            let (click, conversion) = outcome(rng, rates);
            write_fields(&mut out, START + request * INTERVAL, request, &exposure)?;
            let (click, conversion) = (u8::from(click), u8::from(conversion));
            writeln!(
                out,
                r#","click":{click},"conversion":{conversion},"true_ctr":{},"true_cvr":{}}}"#,
                ctr as f32, cvr as f32
            )?;
            (ctrs, cvrs) = (ctrs + ctr, cvrs + cvr);
        }
        let mean = |sum: f64| (self.test_rows > 0).then(|| sum / self.test_rows as f64);
        (written.test_rows, written.true_ctr, written.true_cvr) = (self.test_rows, mean(ctrs), mean(cvrs));
        out.flush()
    }

    fn drift_angle(&self, request: u64) -> f64 {
        self.drift.map_or(0.0, |drift| {
            std::f64::consts::FRAC_PI_2 * (request * INTERVAL * 1000) as f64 / drift.0 as f64
        })
    }

    fn config(&self) -> String {
        let extras: String =
            (FEATURES..self.features).map(|extra| format!("extra_{} = \"id\"\n", extra - FEATURES)).collect();
        include_str!("settings.toml").replace("30m", &self.attribution.to_string()) + &extras
    }
}

fn outcome(rng: RngKey, rates: TrueRates) -> (bool, bool) {
    let click = rng.at(0).uniform() < rates.ctr;
    (click, click && rng.at(1).uniform() < rates.cvr)
}

/// Writes an exposure as JSON, without its closing brace.
fn write_fields(
    out: &mut impl Write,
    time: u64,
    request: u64,
    exposure: &SimulatedExposure,
) -> io::Result<()> {
    let SimulatedExposure {
        user,
        item,
        segment,
        category,
        brand,
        tags: [first, second],
        price,
        position,
        ..
    } = exposure;
    let (device, page) = (DEVICES[exposure.device], PAGES[exposure.page]);
    write!(
        out,
        r#"{{"ts":{time},"request_id":{request},"user_id":{user},"item_id":{item},"segment":{segment},"device":"{device}","#
    )?;
    write!(
        out,
        r#""category":{category},"brand":{brand},"tags":[{first},{second}],"price":{price},"position":{position},"page":"{page}""#
    )?;
    exposure.extras.iter().enumerate().try_for_each(|(extra, id)| write!(out, r#","extra_{extra}":{id}"#))
}

/// A log of events that happen some time after their exposure.
struct DelayedLog {
    out: BufWriter<File>,
    due: BinaryHeap<Reverse<(u64, u64, u64)>>,
    written: u64,
}

impl DelayedLog {
    fn new(out: BufWriter<File>) -> Self {
        Self { out, due: BinaryHeap::new(), written: 0 }
    }

    fn push(&mut self, time: u64, request: u64, item: u64) {
        self.due.push(Reverse((time, request, item)));
    }

    fn write_until(&mut self, end: u64) -> io::Result<()> {
        while let Some(&Reverse((time, request, item))) = self.due.peek().filter(|next| next.0.0 <= end) {
            self.due.pop();
            self.written += 1;
            writeln!(self.out, r#"{{"ts":{time},"request_id":{request},"item_id":{item}}}"#)?;
        }
        Ok(())
    }

    fn finish(mut self, end: u64) -> io::Result<u64> {
        self.write_until(end).and_then(|()| self.out.flush()).map(|()| self.written)
    }
}
