//! What comes after the join of each kind of conversion: the way of its rows to a model's batches.
//!
//! In edition 3 the rows of all kinds go to one model. In editions 1 and 2, each further output has a model of its own.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::batcher::Batcher;
use super::step_runner::StepRunner;
use crate::comm::Communicator;
use crate::config::{ConversionKind, Settings};
use crate::join::{AmountChange, ConversionLabel, DelayCurve, LabelledRow, RowSink};
use crate::model::{BatchRow, FurtherOutcome, Model};
use crate::state::{CompanionStore, StateStore, WriteBatch, keys};
use crate::types::{ClickId, EventBody, EventCounts, EventTime, Result, Stream};

/// The part of a store that holds the join of one kind of conversion, and in editions 1 and 2 its model.
pub fn store_of_kind(store: &Arc<dyn StateStore>, kind: &ConversionKind<'_>) -> Arc<dyn StateStore> {
    if kind.number > 0 { CompanionStore::of(store, &kind.rate_output()) } else { store.clone() }
}

/// A model in training, with its batcher and the part of the store that holds them.
pub struct StoredModel {
    store: Arc<dyn StateStore>,
    pub batcher: Rc<RefCell<Batcher>>,
    pub runner: Rc<StepRunner>,
}

impl StoredModel {
    fn open(
        settings: &Settings,
        store: Arc<dyn StateStore>,
        overlaps: bool,
        comm: &Communicator,
    ) -> Result<Self> {
        let model = Model::open(settings, &store, &comm.for_steps())?;
        let runner = Rc::new(StepRunner::new(model, overlaps, comm));
        let receiver = runner.clone();
        let batcher = Batcher::open(settings, &store, comm, move |batch| receiver.submit(batch))?;
        Ok(Self { store, batcher: Rc::new(batcher.into()), runner })
    }

    /// Saves the model and its batcher, and returns the time before which its ids have expired.
    fn save(&self, newest: EventTime) -> Result<EventTime> {
        let mut writes = WriteBatch::default();
        let cutoff = self
            .runner
            .with_model(|model| model.save(newest, &mut writes).map(|()| model.expiry_cutoff()))??;
        self.batcher.borrow_mut().save(&mut writes)?;
        self.store.write(&mut writes).map(|()| cutoff)
    }

    fn route(&self, output: u8) -> OutputRoute {
        OutputRoute { batcher: self.batcher.clone(), output }
    }
}

/// Where the rows of one output go: to a batcher, as those of its model's output with this number.
struct OutputRoute {
    batcher: Rc<RefCell<Batcher>>,
    output: u8,
}

/// What a joined row says of one kind of conversion.
#[derive(Clone, Copy)]
pub struct JoinedOutcome {
    pub click: bool,
    pub label: ConversionLabel,
    pub amount: Option<f32>,
}

/// Takes the rows of one kind of conversion to the batches of its rate and of its value.
pub struct KindRows {
    rate: OutputRoute,
    value: Option<OutputRoute>,
}

impl KindRows {
    /// Adds a joined row. Its sample comes last, so that the counters have not counted it when its other rows read them.
    pub fn push_joined(
        &mut self,
        time: EventTime,
        body: EventBody,
        outcome: JoinedOutcome,
        first_epoch: bool,
    ) -> Result<()> {
        let JoinedOutcome { click, label, amount } = outcome;
        let repeated = !first_epoch;
        let (id, is_own) = self.rate.batcher.borrow().next_sample();
        let body = is_own.then_some(body);
        let further = |output, outcome| BatchRow::Further {
            output,
            click_id: None,
            outcome,
            with_sample: true,
            repeated,
        };
        if let (Some(OutputRoute { batcher, output }), Some(amount)) =
            (&self.value, amount.filter(|_| label.successes > 0))
        {
            let change = AmountChange { conversions: 1, amount };
            match output {
                0 if repeated => {}
                0 => batcher.borrow_mut().push(time, BatchRow::Amount(change), body.clone())?,
                _ => batcher.borrow_mut().push(
                    time,
                    further(*output, FurtherOutcome::Amount(change)),
                    body.clone(),
                )?,
            }
        }
        let row = match self.rate.output {
            0 => BatchRow::Sample { id, click, label, click_id: None, repeated },
            output if click => further(output, FurtherOutcome::Label(label)),
            _ => return Ok(()),
        };
        self.rate.batcher.borrow_mut().push(time, row, body)
    }
}

impl RowSink for KindRows {
    #[inline]
    fn push_row(&mut self, due: EventTime, row: LabelledRow, body: Option<EventBody>) -> Result<()> {
        let route =
            if matches!(row, LabelledRow::Amount { .. }) { self.value.as_ref() } else { Some(&self.rate) };
        let Some(OutputRoute { batcher, output }) = route else { return Ok(()) };
        let further = |click_id: ClickId, outcome, with_sample| BatchRow::Further {
            output: *output,
            click_id: Some(click_id),
            outcome,
            with_sample,
            repeated: false,
        };
        let row = match (row, *output) {
            (LabelledRow::Sample { click, label }, 0) => {
                let (id, _) = batcher.borrow().next_sample();
                BatchRow::Sample { id, click: click.is_some(), label, click_id: click, repeated: false }
            }
            (LabelledRow::Cohort { click_id, label }, 0) => BatchRow::Cohort { click_id, label },
            (LabelledRow::Amount { change, .. }, 0) => BatchRow::Amount(change),
            (LabelledRow::Sample { click: Some(click_id), label }, _) if label.is_known() => {
                further(click_id, FurtherOutcome::Label(label), true)
            }
            (LabelledRow::Sample { .. }, _) => return Ok(()),
            (LabelledRow::Cohort { click_id, label }, _) => {
                further(click_id, FurtherOutcome::Label(label), false)
            }
            (LabelledRow::Amount { click_id, change }, _) => {
                further(click_id, FurtherOutcome::Amount(change), false)
            }
        };
        batcher.borrow_mut().push(due, row, body)
    }

    fn set_delays(&mut self, curve: &Arc<DelayCurve>) {
        self.rate.batcher.borrow_mut().set_delays(self.rate.output.into(), curve);
    }
}

/// One kind of conversion after its join.
pub struct Learner {
    pub rows: KindRows,
    /// This worker's counts, without the exposures that are in the batcher or past it. The root's include those of earlier runs.
    pub counts: EventCounts,
    /// The models that only this kind trains, and for `[conversion]` first the main one.
    pub models: Vec<StoredModel>,
    store: Arc<dyn StateStore>,
}

impl Learner {
    /// Opens a learner for `[conversion]`, and one for each goal.
    pub fn open_all(
        settings: &Settings,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
    ) -> Result<Vec<Self>> {
        let overlaps = StepRunner::can_overlap(1 + settings.companions().len(), comm)?;
        let main = StoredModel::open(settings, store.clone(), overlaps, comm)?;
        let mut learners = Vec::new();
        for kind in settings.conversion_kinds() {
            let store = store_of_kind(store, &kind);
            let counts = store.json(keys::COUNTS)?.filter(|_| comm.is_root()).unwrap_or_default();
            learners.push(Self {
                rows: KindRows { rate: main.route(0), value: None },
                counts,
                models: Vec::new(),
                store,
            });
        }
        let mut companions = settings.companions().into_iter();
        let main_batcher = main.batcher.clone();
        learners[0].models.push(main);
        for (number, output) in (1..).zip(settings.further_outputs()) {
            let learner = &mut learners[output.kind];
            let mut route = OutputRoute { batcher: main_batcher.clone(), output: number };
            if let Some(companion) = companions.next() {
                let own = CompanionStore::of(store, &output.name);
                let model = StoredModel::open(&companion.settings, own, overlaps, comm)?;
                route = model.route(0);
                learner.models.push(model);
            }
            if output.is_value {
                learner.rows.value = Some(route);
            } else {
                learner.rows.rate = route;
            }
        }
        Ok(learners)
    }

    /// Calls `visit` with the batcher of each of the [`models`](Self::models).
    pub fn for_batchers(&self, mut visit: impl FnMut(&mut Batcher) -> Result<()>) -> Result<()> {
        self.models.iter().try_for_each(|model| visit(&mut model.batcher.borrow_mut()))
    }

    /// This worker's counts. Of the pending events, they have only the exposures that wait for their batch to end.
    pub fn own_counts(&self) -> EventCounts {
        let mut counts = self.counts.without_pending();
        for batcher in self.models.iter().map(|model| model.batcher.borrow()) {
            counts[Stream::Exposure].used += batcher.trained;
            counts[Stream::Exposure].pending += batcher.pending();
        }
        counts
    }

    /// Does a part of the work of the next [`save`](Self::save).
    pub fn prepare_save(&self) -> Result<()> {
        self.models.iter().try_for_each(|model| model.runner.with_model(Model::prepare_save)?)
    }

    /// Saves the models, with the `counts` of all workers. Returns the time before which each one's ids have expired.
    pub fn save(&mut self, counts: &EventCounts, newest: EventTime) -> Result<Vec<EventTime>> {
        let mut writes = WriteBatch::default();
        writes.put_json(keys::COUNTS, counts)?;
        self.store.write(&mut writes)?;
        self.models.iter().map(|model| model.save(newest)).collect()
    }
}
