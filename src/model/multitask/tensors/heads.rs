//! The heads: the values of their terms in each row, and their logits. [`HeadTerm`](crate::model::multitask::heads::HeadTerm) names those.

use candle_core::{IndexOp, Result, Tensor};

use super::layout::{columns, sum_over_rows};
use crate::model::multitask::record::WEIGHT_VARIANCE;
use crate::model::multitask::shape::{CLICK, ModelShape};

/// What the heads read of each row.
pub struct HeadRows<'a> {
    pub pooled: &'a Tensor,
    pub pairs: &'a Tensor,
    pub network: &'a Tensor,
    /// 1 for a row whose ids have yet to learn of its click.
    pub is_before_click: &'a Tensor,
}

/// The heads' results for some rows.
pub struct HeadOutputs {
    /// For each head, the values of its terms.
    terms: Vec<Tensor>,
    /// The logits of the head of clicks and of the fitted ones, through which gradients go back.
    pub fitted: Tensor,
    /// All that [`logits`](crate::model::multitask::heads::Heads::logits) gives.
    pub logits: Tensor,
}

impl HeadOutputs {
    /// `means` has a row of coefficients for each head.
    pub fn new(shape: &ModelShape, means: &Tensor, rows: &HeadRows<'_>) -> Result<Self> {
        let features = shape.features();
        let pairs = rows.pairs.dim(1)?;
        let first_shared = 1 + 2 * features;
        // The products of some values with a head's coefficients from the `first` on.
        let dot = |values: &Tensor, head: usize, first: usize| {
            values.contiguous()?.matmul(&means.i((head, first..first + values.dim(1)?))?.unsqueeze(1)?)
        };
        let ones = rows.is_before_click.ones_like()?;
        let terms_with = |head: usize, shared: &[Tensor]| {
            let own = columns(rows.pooled, shape.weights(head).start..shape.novelties(head).end)?;
            Tensor::cat(&[&[ones.clone(), own], shared].concat(), 1)
        };
        let network = |head| columns(rows.network, head..head + 1);
        let bias = |head| means.i((head, 0..1));

        let mut terms = vec![terms_with(CLICK, std::slice::from_ref(rows.pairs))?];
        let click = (dot(&terms[CLICK], CLICK, 0)? + network(CLICK)?)?;
        let surprise = (rows.is_before_click / (click.detach().exp()? + 1.0)?)?;
        let scales = means.i((CLICK, 1..1 + features))?;
        let click_parts = columns(rows.pooled, shape.weights(CLICK))?.broadcast_mul(&scales)?;
        let variances = (scales.sqr()? * f64::from(WEIGHT_VARIANCE))?;
        let rises = columns(rows.pooled, shape.novelties(CLICK))?
            .broadcast_mul(&variances)?
            .broadcast_mul(&surprise)?;
        let total = |head| dot(&columns(rows.pooled, shape.weights(head))?, head, 1);
        let totals = (1..shape.fitted_heads()).map(total).collect::<Result<Vec<_>>>()?;
        let of_click = [rows.pairs.clone(), dot(rows.pairs, CLICK, first_shared)?, network(CLICK)?];

        let mut fitted = vec![click.clone()];
        let mut selections = Vec::new();
        for (output, own) in shape.outputs.iter().enumerate() {
            let head = shape.fitted_head(output);
            let with_total = |parts: &Tensor| Tensor::cat(&[parts, &parts.sum_keepdim(1)?], 1);
            let rises = if own.is_value { rises.zeros_like()? } else { rises.clone() };
            let parts = with_total(&(&click_parts + &rises)?)?;
            terms.push(terms_with(head, &[&of_click[..], &[parts], &totals].concat())?);
            fitted.push((dot(&terms[head], head, 0)? + network(head)?)?);
            selections.push(dot(&with_total(&rises)?, head, first_shared + pairs + 2)?);
        }
        let mut logits = fitted.clone();
        let click = click.broadcast_sub(&bias(CLICK)?)?;
        for (output, selection) in selections.iter().enumerate() {
            let own = shape.fitted_head(output);
            let head = shape.published_head(output);
            terms.push(terms_with(
                head,
                &[(&fitted[own] - selection)?.broadcast_sub(&bias(own)?)?, click.clone()],
            )?);
            logits.push(dot(&terms[head], head, 0)?.broadcast_add(&bias(own)?)?);
        }
        logits.extend(selections);
        Ok(Self {
            terms: terms.iter().map(Tensor::detach).collect(),
            fitted: Tensor::cat(&fitted, 1)?,
            logits: Tensor::cat(&logits, 1)?.detach(),
        })
    }

    /// For each head, the [`SUMS`](crate::model::regression::SUMS) of its terms, padded to this `width`. The `gradients` and the
    /// `curvatures` have a column for each head.
    pub fn sums(&self, gradients: &Tensor, curvatures: &Tensor, width: usize) -> Result<Tensor> {
        let of_head = |(head, terms): (usize, &Tensor)| {
            let gradients = columns(gradients, head..head + 1)?;
            let curvatures = columns(curvatures, head..head + 1)?;
            let sums = [
                sum_over_rows(&gradients, terms)?,
                sum_over_rows(&curvatures, &terms.sqr()?)?,
                sum_over_rows(&curvatures, terms)?,
            ];
            Tensor::cat(&sums, 0)?.pad_with_zeros(1, 0, width - terms.dim(1)?)
        };
        Tensor::stack(&self.terms.iter().enumerate().map(of_head).collect::<Result<Vec<_>>>()?, 0)
    }
}
