//! Brings the rows of each request together, orders them by each expression, and asks the model about their new slots.

use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64;

use super::variation::NeighbourPairs;
use super::worth::{Earnings, GROUPS, LoggedItem, MovedItem};
use super::{RankingOptions, RankingTally};
use crate::config::{FeatureInput, Settings};
use crate::expression::{Expression, ExpressionValue};
use crate::features::FeatureKind;
use crate::ingest::files::ExternalSorter;
use crate::ingest::{EvalFields, KeptFields};
use crate::model::{NamedOutputs, RowInputs, Scorer, Scores};
use crate::state::Snapshot;
use crate::types::{
    Error, EventBody, EventTime, FieldValue, GoalOutcome, IoContext, Labels, MAX_LIST_ITEMS, Result, RngKey,
    Stream, TimeParser, quoted,
};

/// Pages are scored together once they have this many rows.
const BATCH: usize = 2048;

/// Labelled rows on their way to becoming pages. They are sorted by their requests on disk.
pub struct PageRows<'a> {
    options: &'a RankingOptions,
    /// The names of the rows' kept fields, and whether any row has had each.
    kept: Vec<(String, bool)>,
    sorter: ExternalSorter,
    _scratch: TempDir,
    tally: RankingTally,
}

impl<'a> PageRows<'a> {
    pub fn new(options: &'a RankingOptions, settings: &Settings) -> Result<Self> {
        let scratch = tempfile::tempdir().context("create a temporary directory")?;
        let kept = options.kept(settings).into_iter().map(|name| (name, false)).collect();
        Ok(Self {
            options,
            kept,
            sorter: ExternalSorter::new(scratch.path()),
            _scratch: scratch,
            tally: RankingTally::default(),
        })
    }

    /// Adds a row that has [kept](RankingOptions::kept) the fields.
    pub fn push(&mut self, row: &EventBody, weight: f32) -> Result<()> {
        let values: Vec<_> = KeptFields::of(row).take(self.kept.len()).map(str::trim).collect();
        self.kept.iter_mut().zip(&values).for_each(|((_, is_seen), value)| *is_seen |= !value.is_empty());
        self.tally.weighted += u64::from(weight != 1.0);
        if values[..2].contains(&"") {
            self.tally.unplaced += 1;
            return Ok(());
        }
        let request = FieldValue::Text(values[0]).id().map_err(Error::Input)?;
        self.sorter.push(EventTime(xxh3_64(request.as_bytes()) as i64), Stream::Exposure, row.bytes())
    }

    pub fn finish(self, snapshot: &Snapshot, settings: &Settings) -> Result<RankingTally> {
        let sorted = self.sorter.finish()?;
        let has_rows = sorted.len() + self.tally.unplaced > 0;
        if let Some((name, _)) = self.kept.iter().find(|(_, is_seen)| has_rows && !is_seen) {
            let outputs = NamedOutputs::names(settings).join(", ");
            return Err(Error::Settings(format!(
                "no row has the field {}; check --request, --position, --propensity and --rank, which may also name {outputs}",
                quoted(name)
            )));
        }
        let mut scorer = PageScorer::open(snapshot, settings, self.options, self.tally)?;
        let mut pages = Vec::<LoggedPage>::new();
        let mut rows = 0;
        for row in sorted.cursor() {
            let row = row?;
            if pages.last().is_none_or(|page| page.request != row.time) {
                if rows >= BATCH {
                    scorer.add(std::mem::take(&mut pages))?;
                    rows = 0;
                }
                pages.push(LoggedPage { request: row.time, rows: Vec::new() });
            }
            rows += 1;
            pages.last_mut().map_or(Ok(()), |page| page.push(row.body, self.options))?;
        }
        scorer.add(pages)?;
        Ok(RankingTally { variation: scorer.pairs.variation, ..scorer.tally })
    }
}

/// The rows of one request.
struct LoggedPage {
    /// A hash of the request's id.
    request: EventTime,
    rows: Vec<PageRow>,
}

struct PageRow {
    body: EventBody,
    slot: i64,
    propensity: Option<f64>,
}

impl LoggedPage {
    fn push(&mut self, body: EventBody, options: &RankingOptions) -> Result<()> {
        let kept: Vec<_> = KeptFields::of(&body).take(3).collect();
        let wrong = |fault: String| Error::Input(format!("in the request {}, {fault}", quoted(kept[0])));
        if self.rows.len() == MAX_LIST_ITEMS {
            return Err(wrong(format!(
                "there are over {MAX_LIST_ITEMS} rows; --request must name the id of one page"
            )));
        }
        let slot = FieldValue::Text(kept[1]).integer();
        let slot =
            slot.ok_or_else(|| wrong(format!("the position {} is not a whole number", quoted(kept[1]))))?;
        let propensity = options.propensity.as_ref().map(|_| {
            let chance =
                FieldValue::Text(kept[2]).number().ok().filter(|chance| *chance > 0.0 && *chance <= 1.0);
            chance.ok_or_else(|| {
                wrong(format!("the propensity {} is not above 0 and at most 1", quoted(kept[2])))
            })
        });
        let propensity = propensity.transpose()?;
        self.rows.push(PageRow { body, slot, propensity });
        Ok(())
    }
}

/// Where an expression's field comes from: an output or a kept field, by its index.
#[derive(Clone, Copy)]
enum ScoreTerm {
    Output(usize),
    Kept(usize),
}

struct PageScorer {
    scorer: Scorer,
    inputs: RowInputs,
    /// For each input, whether it reads the position.
    reads_position: Vec<bool>,
    /// The inputs whose ids may tell items apart.
    id_inputs: Vec<usize>,
    expressions: Vec<(Expression, Vec<ScoreTerm>)>,
    time_parser: TimeParser,
    /// The index of `value` among the further outputs.
    value: Option<usize>,
    pairs: NeighbourPairs,
    tally: RankingTally,
}

impl PageScorer {
    fn open(
        snapshot: &Snapshot,
        settings: &Settings,
        options: &RankingOptions,
        tally: RankingTally,
    ) -> Result<Self> {
        let mut scorer = Scorer::open(snapshot, settings, true)?;
        scorer.preload()?;
        let reading = settings.joined.read_options();
        let is_position =
            |name: &str| name == options.position || reading.source_of(name) == options.position;
        let inputs = RowInputs::new(settings);
        let reads_position =
            |input: &FeatureInput| input.sources().iter().any(|source| is_position(&source.path()));
        let reads_position: Vec<_> = inputs.inputs.iter().map(reads_position).collect();
        let is_id = |at: &usize| {
            let input = &inputs.inputs[*at];
            !reads_position[*at]
                && input.parser.kind == FeatureKind::Id
                && !settings.features[&input.feature].confounder
        };
        let id_inputs: Vec<_> = (0..inputs.inputs.len()).filter(is_id).collect();

        let outputs = NamedOutputs::names(settings);
        let kept = options.kept(settings);
        let term = |name: &String| match outputs.iter().position(|output| output == name) {
            Some(output) => ScoreTerm::Output(output),
            None => ScoreTerm::Kept(kept.iter().position(|own| own == name).unwrap_or_default()),
        };
        let with_terms = |by: Expression| (by.clone(), by.fields().iter().map(term).collect());
        let expressions: Vec<_> = options.expressions(settings).into_iter().map(with_terms).collect();
        let value = settings.further_outputs().iter().position(|output| output.kind == 0 && output.is_value);
        let has_clicks = settings.has_exposures() && !settings.joined.click.is_empty();
        let has_conversions =
            has_clicks && settings.has_conversions() && !settings.joined.conversion.is_empty();
        Ok(Self {
            pairs: NeighbourPairs::new(id_inputs.iter().map(|at| inputs.inputs[*at].feature.clone())),
            tally: RankingTally {
                by: expressions.iter().map(|(by, _)| by.to_string()).collect(),
                has_propensities: options.propensity.is_some(),
                knows_position: reads_position.contains(&true),
                measures: [has_clicks, has_conversions, has_conversions && value.is_some()],
                unscored: vec![0; expressions.len()],
                ..tally
            },
            scorer,
            inputs,
            reads_position,
            id_inputs,
            expressions,
            time_parser: settings.row_time_parser(),
            value,
        })
    }

    fn add(&mut self, mut pages: Vec<LoggedPage>) -> Result<()> {
        pages.iter_mut().for_each(|page| page.rows.sort_by_key(|row| row.slot));
        let bodies: Vec<_> =
            pages.iter().flat_map(|page| &page.rows).map(|row| row.body.features_alone()).collect();
        let resolved = self.scorer.resolve(&bodies)?;
        let values: Vec<_> = resolved.iter().map(|row| self.inputs.split(row)).collect();
        let logged = self.scorer.score_resolved_rows(&resolved)?;
        let unplaced = self.score_in_slots(&values, |_| None)?;

        // The rows of all pages are numbered through, and each page starts where the one before it has ended.
        let starts = || {
            pages
                .iter()
                .scan(0, |start, page| Some((std::mem::replace(start, *start + page.rows.len()), page)))
        };
        let mut rankings = Vec::new();
        for expression in 0..self.expressions.len() {
            let mut takes_slot_of = Vec::new();
            for (start, page) in starts() {
                takes_slot_of.extend(
                    self.places(expression, page, &unplaced, start)?.into_iter().map(|place| start + place),
                );
            }
            let scores = self.score_in_slots(&values, |row| Some(takes_slot_of[row]))?;
            rankings.push((takes_slot_of, scores));
        }
        for (start, page) in starts() {
            let rows = start..start + page.rows.len();
            let item = |(row, at): (&PageRow, usize)| LoggedItem {
                slot: row.slot,
                earned: earned(&row.body),
                expected: self.expected(&logged, at),
                propensity: row.propensity,
            };
            let items: Vec<_> = page.rows.iter().zip(rows.clone()).map(item).collect();
            let moves = |(takes_slot_of, scores): &(Vec<usize>, Scores)| {
                rows.clone()
                    .map(|at| MovedItem {
                        place: takes_slot_of[at] - start,
                        expected: self.expected(scores, at),
                    })
                    .collect()
            };
            let moves: Vec<_> = rankings.iter().map(moves).collect();
            self.tally.totals.add_page(page.request.0.rem_euclid(GROUPS as i64) as usize, &items, &moves);
            for neighbours in values[rows].windows(2) {
                for (feature, input) in self.id_inputs.iter().enumerate() {
                    self.pairs.add(feature, [neighbours[0][*input], neighbours[1][*input]]);
                }
            }
        }
        Ok(())
    }

    /// Scores each row with the position of the row that `slot_of` names, or with none.
    fn score_in_slots(
        &mut self,
        values: &[Vec<&[u8]>],
        slot_of: impl Fn(usize) -> Option<usize>,
    ) -> Result<Scores> {
        let in_slot = |row: usize| {
            self.inputs.build(|input| {
                let source = if self.reads_position[input] { slot_of(row)? } else { row };
                Some(values[source][input])
            })
        };
        let rows: Vec<_> = (0..values.len()).map(in_slot).collect();
        self.scorer.score_resolved_rows(&rows)
    }

    /// The place that an expression gives each row of a page, whose scores begin at `start`. Ties are broken at random, because
    /// an order that copied the logged one would seem to be confirmed by the log.
    fn places(
        &mut self,
        expression: usize,
        page: &LoggedPage,
        scores: &Scores,
        start: usize,
    ) -> Result<Vec<usize>> {
        let (by, terms) = &self.expressions[expression];
        let mut order = Vec::new();
        for (at, row) in page.rows.iter().enumerate() {
            let kept = |field: usize| KeptFields::of(&row.body).nth(field).unwrap_or_default();
            let field = |term: &ScoreTerm| match *term {
                ScoreTerm::Output(output) => ExpressionValue::Number(scores.output(start + at, output)),
                ScoreTerm::Kept(field) => ExpressionValue::Text(kept(field).into()),
            };
            let score = by.number(&terms.iter().map(field).collect::<Vec<_>>(), &self.time_parser);
            let score = score.map_err(|cause| {
                Error::Input(format!("--rank `{by}`: in the request {}, {cause}", quoted(kept(0))))
            })?;
            self.tally.unscored[expression] += u64::from(score.is_nan());
            let lot = RngKey::seeded(page.request.0 as u64).at(at as u64).bits();
            order.push((if score.is_nan() { f64::NEG_INFINITY } else { score + 0.0 }, lot, at));
        }
        order.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        let mut places = vec![0; order.len()];
        order.iter().enumerate().for_each(|(place, (.., row))| places[*row] = place);
        Ok(places)
    }

    /// The imputed rate is that among the clicks in this slot, which a debiased CVR is not.
    fn expected(&self, scores: &Scores, row: usize) -> Earnings {
        let prediction = scores.predictions[row];
        let conversions = prediction.ctr * prediction.imputed.unwrap_or(prediction.cvr);
        let value = self.value.map_or(0.0, |value| scores.extra(row)[value]);
        [prediction.ctr, conversions, conversions * value]
            .map(|rate| if rate.is_nan() { 0.0 } else { rate.into() })
    }
}

fn earned(row: &EventBody) -> Earnings {
    let Labels { click, conversion } = Labels::of(row.bytes());
    let amount = GoalOutcome::read(EvalFields::of(row).1, 0).amount.filter(|_| click && conversion);
    [click.into(), (click && conversion).into(), amount.map_or(0.0, f64::from)]
}
