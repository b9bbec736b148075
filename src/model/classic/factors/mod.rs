//! A Bayesian, field-weighted factorisation machine, whose logits are added to the towers'. `docs/editions.md` describes it.
//!
//! It is trained on the clicks and the conversions themselves, whatever the estimator. The towers then learn what it
//! has left over, by the estimator's loss.

pub(super) mod coefficients;
pub(super) mod head;
pub mod id_factors;
mod pass;
mod published;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use self::coefficients::{Coefficients, PerTask};
use self::head::Head;
use self::id_factors::{Outcome, TASK_WIDTH};
use self::pass::{BlockPass, FactorInput};
pub use self::published::PublishedFactors;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::features::{BatchEmbeddings, FeatureColumn};
use crate::join::AmountChange;
use crate::model::adam::is_safe;
use crate::model::batch::BatchRow;
use crate::model::dispersion::Dispersion;
use crate::model::estimator::design;
use crate::model::levels::ConversionEvidence;
use crate::model::regression::SUMS;
use crate::model::tower::Tower;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{Result, RngKey, with_widest_simd};

/// The number of the embedding table that holds the ids' factors.
pub const FACTOR_TABLE: u8 = u8::MAX;

/// How many rows one task takes. It is fixed, so that sums do not depend on the number of threads.
const BLOCK_ROWS: usize = 128;

/// Towers that were trained without the factorisation machine make room for it over this many steps.
const PHASE_IN_STEPS: f32 = 2000.0;

/// What is settled when a factorisation machine starts.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub struct FactorStart {
    /// The logits of the first batch's rates. The towers' biases start there too, so these are not added to them.
    pub base_logits: [Option<f32>; 2],
    /// Whether the towers came from a model that had no factorisation machine.
    pub phases_in: bool,
}

impl FactorStart {
    pub fn base_logit(&self, task: Outcome) -> f32 {
        self.base_logits[task as usize].unwrap_or(0.0)
    }
}

/// One row's logits, less the base logits.
#[derive(Clone, Copy, Default)]
pub struct FactorLogits {
    pub click: f32,
    /// The logit of a conversion, had the exposure been clicked whatever its appeal. It leaves out the confounders.
    pub conversion: f32,
    /// What the confounders add to `conversion`.
    pub confounders: f32,
    /// What a click of the shopper's own accord adds to `conversion`.
    pub selection: f32,
    /// The chance that the click converts, with its level, if the row teaches conversions.
    pub clicked_rate: f32,
}

impl FactorLogits {
    fn as_shown(&self) -> f32 {
        self.conversion + self.confounders
    }
}

/// What a pass does with one row.
#[derive(Clone, Copy, Default)]
pub struct RowRole {
    /// The label for the clicks, if the row teaches them.
    click: Option<bool>,
    /// What the row says of a conversion, if it teaches conversions.
    conversion: Option<ConversionEvidence>,
    /// The level of the row's conversions.
    level: f32,
    /// The worth of a conversion, in the model of a value.
    amount: Option<AmountChange>,
    /// How many exposures the row stands for.
    weight: f32,
    scores_conversion: bool,
    /// Whether the ids have yet to learn of this row's click.
    is_before_click: bool,
    probe: Option<Probe>,
    is_published: bool,
}

/// The feature whose missing value a row trains.
#[derive(Clone, Copy)]
struct Probe {
    feature: usize,
    /// How many exposures the row stands for among those whose conversion is scored.
    conversion_weight: f32,
}

impl RowRole {
    /// The role of a row that is only scored.
    pub const SCORED: Self = Self {
        click: None,
        conversion: None,
        level: 0.0,
        amount: None,
        weight: 1.0,
        scores_conversion: true,
        is_before_click: true,
        probe: None,
        is_published: true,
    };

    pub fn weighing(self, weight: f32) -> Self {
        Self { weight, ..self }
    }
}

/// The rows of one pass through the factorisation machine.
pub struct FactorPass<'a> {
    pub columns: &'a [FeatureColumn],
    /// For each feature, the factors of the rows' ids.
    pub ids: Vec<&'a mut BatchEmbeddings>,
    pub roles: &'a [RowRole],
    /// How many steps the model has taken.
    pub steps: u64,
}

/// The dense part of the factorisation machine, with the passes over a batch.
pub struct FactorModel {
    pub heads: PerTask<Head>,
    pub coefficients: Coefficients,
    pub start: FactorStart,
    pub dispersion: Dispersion,
    corrects_selection: bool,
    learns_clicks: bool,
    learns_conversions: bool,
    imputes_label: bool,
    blocks: Vec<BlockPass>,
}

fn key(task: Outcome, array: &str) -> Vec<u8> {
    format!("{}factors/{}/{array}", keys::TOWERS, task.name()).into_bytes()
}

impl FactorModel {
    /// The factorisation machine that `store` holds, or a new one. It is `None` if the settings ask for none.
    pub fn open(settings: &Settings, store: &dyn StateStore, start: FactorStart) -> Result<Option<Self>> {
        if !settings.model.factors {
            return Ok(None);
        }
        let confounders: Vec<_> = settings.features.values().map(|feature| feature.confounder).collect();
        let mut heads = PerTask::from_fn(|task| Head::new(task, &confounders));
        if store.get(keys::MODEL)?.is_some() {
            for (task, head) in &mut heads {
                for (array, values) in head.regression.named_mut() {
                    crate::model::progress::read_floats(store, &key(task, array), values)?;
                }
            }
        }
        Ok(Some(Self {
            coefficients: Coefficients::of(&heads, &confounders),
            heads,
            start,
            dispersion: Dispersion::default(),
            corrects_selection: settings.model.selection_effect && design(settings).debiases,
            learns_clicks: settings.has_exposures(),
            learns_conversions: settings.has_conversions(),
            imputes_label: design(settings).imputes_label(),
            blocks: Vec::new(),
        }))
    }

    pub fn save(&self, writes: &mut WriteBatch) {
        for (task, mut head) in self.heads.clone() {
            for (array, values) in head.regression.named_mut() {
                writes.put(&key(task, array), bytemuck::cast_slice(values));
            }
        }
    }

    /// Takes the parameters of another model, in which each of this one's features has its number in `origins`.
    pub fn take_over(&mut self, old: &Self, origins: &[Option<usize>]) {
        self.heads.iter_mut().for_each(|(task, head)| head.take_over(&old.heads[task], origins));
    }

    /// The share of its logits that the towers get after this many steps.
    pub fn share(&self, steps: u64) -> f32 {
        if self.start.phases_in { (steps as f32 / PHASE_IN_STEPS).min(1.0) } else { 1.0 }
    }

    /// Scores the rows, and adds the result to the `logits` that each of the `towers` has for its rows. In training it
    /// also keeps the rows' evidence, for [`backward`](Self::backward). Returns the machine's own logits of each row.
    pub fn add_logits(
        &mut self,
        pass: FactorPass<'_>,
        towers: &[Tower],
        rows: &[Vec<u32>],
        logits: &mut [Vec<f32>],
    ) -> Vec<FactorLogits> {
        let own = self.forward(pass.columns, &pass.ids, pass.roles);
        let share = self.share(pass.steps);
        for ((tower, rows), logits) in towers.iter().zip(rows).zip(logits) {
            for (row, logit) in rows.iter().map(|row| *row as usize).zip(logits) {
                *logit += share * self.offset(*tower, &own[row], pass.roles[row].is_published);
            }
        }
        own
    }

    /// The CVR tower is trained on clicks, and so with the selection effect, but it is `published` without.
    fn offset(&self, tower: Tower, logits: &FactorLogits, published: bool) -> f32 {
        match tower {
            Tower::Ctr => logits.click,
            Tower::Cvr => logits.conversion + if published { 0.0 } else { logits.selection },
            Tower::Imputation if self.imputes_label => logits.as_shown() + logits.selection,
            Tower::Imputation => 0.0,
        }
    }

    /// The role of a row in training. `sampling_weight` is its weight in the CVR tower's loss.
    pub fn role(&self, row: &BatchRow, evidence: ConversionEvidence, sampling_weight: f64) -> RowRole {
        let later =
            RowRole { scores_conversion: sampling_weight > 0.0, level: evidence.level, ..RowRole::default() };
        let conversion = (self.learns_conversions && evidence.is_informative()).then_some(evidence);
        match *row {
            // A Kalman filter would take a row that it has seen before for new evidence.
            BatchRow::Sample { repeated: true, .. } => later,
            BatchRow::Sample { id, click, .. } => RowRole {
                click: self.learns_clicks.then_some(click),
                conversion,
                is_before_click: true,
                probe: Some(Probe {
                    feature: RngKey::seeded(id).below(self.coefficients.confounders.len() as u64) as usize,
                    conversion_weight: sampling_weight as f32,
                }),
                ..later
            },
            BatchRow::Amount(amount) => RowRole { amount: Some(amount), ..later },
            BatchRow::Cohort { .. } | BatchRow::Further { .. } => RowRole { conversion, ..later },
        }
    }

    fn forward(
        &mut self,
        columns: &[FeatureColumn],
        ids: &[&mut BatchEmbeddings],
        roles: &[RowRole],
    ) -> Vec<FactorLogits> {
        let mut blocks = std::mem::take(&mut self.blocks);
        let mut logits = vec![FactorLogits::default(); roles.len()];
        blocks.resize_with(roles.len().div_ceil(BLOCK_ROWS), || BlockPass::new(columns.len()));
        let ids: Vec<&BatchEmbeddings> = ids.iter().map(|ids| &**ids).collect();
        let input = FactorInput { columns, ids: &ids };
        let parts =
            (&mut blocks, roles.par_chunks(BLOCK_ROWS), logits.par_chunks_mut(BLOCK_ROWS)).into_par_iter();
        parts.enumerate().with_max_len(1).for_each(|(at, (block, roles, logits))| {
            with_widest_simd(
                #[inline(always)]
                || block.run(self, input, at * BLOCK_ROWS, roles, logits),
            )
        });
        self.blocks = blocks;
        logits
    }

    /// Sums the last forward pass's evidence for each id, and says whether all evidence is safe to apply.
    pub fn sum_evidence(&self, columns: &[FeatureColumn], ids: Vec<&mut BatchEmbeddings>) -> bool {
        let evidence = || self.blocks.iter().flat_map(|block| &block.evidence);
        let sum = |ids: &mut BatchEmbeddings| {
            ids.gradients.clear();
            ids.gradients.resize(ids.weights.len(), 0.0);
            with_widest_simd(
                #[inline(always)]
                || {
                    for (task, evidence) in evidence() {
                        for (row, features) in
                            evidence.rows.iter().zip(evidence.features.chunks_exact(columns.len()))
                        {
                            for item in columns[ids.column].row(*row as usize) {
                                let slot = ids.start_of(item) / TASK_WIDTH + task as usize;
                                let sum = &mut ids.gradients.as_chunks_mut().0[slot];
                                id_factors::add_evidence(sum, &features[ids.column], item.weight);
                            }
                        }
                    }
                    is_safe(&ids.gradients)
                },
            )
        };
        evidence().all(|(_, evidence)| is_safe(&evidence.head)) && ids.into_par_iter().all(sum)
    }

    /// Applies all workers' evidence on a batch of this many `rows`. Every worker must call this at the same point.
    pub fn update(&mut self, rows: usize, comm: &Communicator) {
        for (task, head) in &mut self.heads {
            let mut sums = vec![0.0; SUMS * head.terms.len()];
            for block in &self.blocks {
                sums.iter_mut().zip(&block.evidence[task].head).for_each(|(sum, part)| *sum += part);
            }
            comm.all_reduce_sum(&mut sums);
            head.regression.update(&sums, rows);
        }
        self.coefficients = Coefficients::of(&self.heads, &self.coefficients.confounders);
    }
}
