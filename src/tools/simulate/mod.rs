//! Writes the logs of a synthetic shop, settings for them, and a test file with the true rates.

mod market;
mod rules;
mod shop;
mod travel;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;

use self::market::Market;
pub use self::market::Preset;
use self::shop::{DEVICES, PAGES, SimulatedExposure};
pub use self::shop::{FEATURES, SimulatedShop, TrueRates};
use crate::types::{IoContext, Labels, PerStream, Result, RngKey, Span, Stream};

/// When the logs begin: 2025-01-01, in milliseconds like all times here.
const START: u64 = 1_735_689_600_000;
const WINDOW: u64 = 60_000;

pub const CONFIG: &str = "postclick.toml";
pub const TEST: &str = "test.jsonl";

/// What decides the exposures of a simulation, and what follows them. Requests are numbered through the logs and then
/// through the test file.
trait Shop {
    fn time(&self, request: u64) -> u64;

    fn exposure(&self, rng: RngKey, request: u64) -> (SimulatedExposure, TrueRates);

    /// The time from an exposure to its conversion.
    fn conversion_delay(&self, rng: RngKey, click_delay: u64) -> u64;
}

/// The parameters of `simulate`.
#[derive(Clone, Copy)]
pub struct Simulation {
    pub seed: u64,
    pub exposures: u64,
    pub test_rows: u64,
    /// If set, it replaces the fields below.
    pub preset: Option<Preset>,
    /// Whether each conversion comes right after its click.
    pub prompt: bool,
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
        preset: None,
        prompt: false,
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
        let shop: Box<dyn Shop> = match self.preset {
            Some(preset) => Box::new(Market::new(self.seed, preset, self.exposures, self.test_rows)),
            None => Box::new(SimulatedShop::new(*self)),
        };
        let mut written = SimulationSummary::default();
        fs::create_dir_all(directory)
            .and_then(|()| fs::write(directory.join(CONFIG), self.config()))
            .and_then(|()| self.write_logs(&*shop, directory, &mut written))
            .and_then(|()| self.write_test(&*shop, directory, &mut written))
            .at("write the simulation to", directory)?;
        Ok(written)
    }

    /// Writes the three logs, each in time order. Like real logs they end at one moment, so the last
    /// conversions are not in them.
    fn write_logs(
        &self,
        shop: &dyn Shop,
        directory: &Path,
        written: &mut SimulationSummary,
    ) -> io::Result<()> {
        let create = |stream| File::create(&logs(directory)[stream]).map(BufWriter::new);
        let mut exposures = create(Stream::Exposure)?;
        let mut clicks = DelayedLog::new(create(Stream::Click)?);
        let mut conversions = DelayedLog::new(create(Stream::Conversion)?);
        for request in 0..self.exposures {
            let rng = RngKey::seeded(self.seed).named("log").at(request);
            let time = shop.time(request);
            let (exposure, rates) = shop.exposure(rng.named("exposure"), request);
            write_fields(&mut exposures, time, request, &exposure, self.preset)?;
            exposures.write_all(b"}\n")?;
            let (click, conversion) = outcome(rng, rates);
            let click_delay = 1 + rng.at(2).below(WINDOW / 3);
            if click {
                clicks.push(time + click_delay, request, exposure.item);
            }
            if conversion {
                let delay = if self.prompt { click_delay } else { shop.conversion_delay(rng, click_delay) };
                conversions.push(time + delay, request, exposure.item);
            }
            clicks.write_until(time)?;
            conversions.write_until(time)?;
        }
        let end = shop.time(self.exposures) + WINDOW;
        written.exposures = self.exposures;
        written.clicks = clicks.finish(end)?;
        written.conversions = conversions.finish(end)?;
        exposures.flush()
    }

    fn write_test(
        &self,
        shop: &dyn Shop,
        directory: &Path,
        written: &mut SimulationSummary,
    ) -> io::Result<()> {
        let mut out = BufWriter::new(File::create(directory.join(TEST))?);
        let (mut ctrs, mut cvrs) = (0.0, 0.0);
        for row in 0..self.test_rows {
            let rng = RngKey::seeded(self.seed).named("test").at(row);
            let request = self.exposures + row;
            let (exposure, rates @ TrueRates { ctr, cvr }) = shop.exposure(rng.named("exposure"), request);
            let (click, conversion) = outcome(rng, rates);
            write_fields(&mut out, shop.time(request), request, &exposure, self.preset)?;
            let click = u8::from(click);
            let conversion = u8::from(conversion);
            writeln!(
                out,
                r#","click":{click},"conversion":{conversion},"true_ctr":{},"true_cvr":{}}}"#,
                ctr as f32, cvr as f32
            )?;
            ctrs += ctr;
            cvrs += cvr;
        }
        let mean = |sum: f64| (self.test_rows > 0).then(|| sum / self.test_rows as f64);
        written.test_rows = self.test_rows;
        written.true_ctr = mean(ctrs);
        written.true_cvr = mean(cvrs);
        out.flush()
    }

    fn config(&self) -> String {
        let mut extras: String =
            (FEATURES..self.features).map(|extra| format!("extra_{} = \"id\"\n", extra - FEATURES)).collect();
        for (names, kind) in self.preset.into_iter().flat_map(Preset::fields).zip(["number", "id"]) {
            extras.extend(names.iter().map(|name| format!("{name} = \"{kind}\"\n")));
        }
        let attribution = self.preset.map_or(self.attribution, |_| Span(1000 * Market::ATTRIBUTION as i64));
        include_str!("settings.toml").replace("30m", &attribution.to_string()) + &extras
    }
}

impl SimulatedShop {
    /// The exposure of a request as one id for each feature, with its click and its conversion.
    pub fn labelled_ids(&self, request: u64) -> (Vec<u64>, Labels) {
        let rng = RngKey::seeded(request).named("ids");
        let (exposure, rates) = self.exposure(rng.named("exposure"), request);
        let SimulatedExposure { user, item, segment, device, category, brand, tags, position, page, .. } =
            exposure;
        let usual =
            [user, item, segment, device as u64, category, brand, tags[0], tags[1], position, page as u64];
        let (click, conversion) = outcome(rng, rates);
        (usual.into_iter().chain(exposure.extras).collect(), Labels { click, conversion })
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
    preset: Option<Preset>,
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
    let device = DEVICES[exposure.device];
    let page = PAGES[exposure.page];
    write!(
        out,
        r#"{{"ts":{time},"request_id":{request},"user_id":{user},"item_id":{item},"segment":{segment},"device":"{device}","#
    )?;
    write!(
        out,
        r#""category":{category},"brand":{brand},"tags":[{first},{second}],"price":{price},"position":{position},"page":"{page}""#
    )?;
    let names = preset.into_iter().flat_map(Preset::fields).flatten();
    for (name, value) in names.zip(&exposure.fields).filter(|(_, value)| !value.is_nan()) {
        write!(out, r#","{name}":{}"#, (value * 1000.0).round() / 1000.0)?;
    }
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
