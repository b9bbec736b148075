//! Weighted sums of a matrix's rows, made of gathers and short sums.
//!
//! candle's `index_add` would be shorter, but on CUDA each of its threads walks through all the indexes.

use candle_core::{Device, Result, Tensor};

/// How many rows one round adds up.
const GROUP: usize = 8;

/// candle gathers a row of zeros for this index.
const ZEROS: u32 = u32::MAX;

/// One term of a sum.
#[derive(Clone, Copy, Default)]
pub struct WeightedRow {
    pub row: u32,
    /// The row's weight in the columns of each of two kinds.
    pub weights: [f32; 2],
}

/// Some sums, as the host lists them.
#[derive(Default)]
pub struct SumList {
    pub terms: Vec<WeightedRow>,
    /// Where each sum's terms end.
    pub ends: Vec<usize>,
}

impl SumList {
    pub fn push(&mut self, terms: impl Iterator<Item = WeightedRow>) {
        self.terms.extend(terms);
        self.ends.push(self.terms.len());
    }

    /// Lists so many `sums`, given their terms in any order, each with the index of its sum.
    pub fn sorted(sums: usize, terms: impl Iterator<Item = (usize, WeightedRow)> + Clone) -> Self {
        let mut counts = vec![0; sums];
        terms.clone().for_each(|(sum, _)| counts[sum] += 1);
        let (mut list, mut total) = (Self::default(), 0);
        for count in counts {
            list.ends.push(total);
            total += count;
        }
        list.terms.resize(total, WeightedRow::default());
        for (sum, term) in terms {
            list.terms[list.ends[sum]] = term;
            list.ends[sum] += 1;
        }
        list
    }

    fn sums(&self) -> impl Iterator<Item = &[WeightedRow]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, end)| &self.terms[start..*end])
    }
}

/// The gathers that compute some sums. The first round adds up groups of terms, and each later one groups of the results before.
pub struct SumPlan {
    rounds: Vec<Tensor>,
    /// The weights of the first round's terms.
    weights: Option<Tensor>,
    /// Where each sum is, in the source followed by the results of each round.
    results: Tensor,
}

impl SumPlan {
    /// Plans the sums of these lists, one list after another, over a source of so many `rows`.
    pub fn new(lists: &[SumList], rows: usize, device: &Device) -> Result<Self> {
        let (mut results, mut gathered, mut weights) = (Vec::new(), Vec::new(), Vec::new());
        // The sums that take a round, each with its groups in that.
        let mut open = Vec::new();
        for terms in lists.iter().flat_map(SumList::sums) {
            match terms {
                [] => results.push(ZEROS),
                [WeightedRow { row, weights: [1.0, 1.0] }] => results.push(*row),
                _ => {
                    open.push((results.len(), add_groups(&mut gathered, terms.iter().map(|term| term.row))));
                    results.push(ZEROS);
                    weights.extend(terms.iter().flat_map(|term| term.weights));
                    weights.resize(2 * gathered.len(), 0.0);
                }
            }
        }
        // CUDA launches no kernel on an empty tensor.
        let weights =
            (!open.is_empty()).then(|| Tensor::from_vec(weights, (gathered.len(), 2), device)).transpose()?;
        let mut rounds = Vec::new();
        let mut first = rows as u32;
        while !open.is_empty() {
            let mut next = Vec::new();
            open.retain_mut(|(sum, groups)| {
                let is_open = groups.len() > 1;
                if is_open {
                    *groups = add_groups(&mut next, groups.clone());
                } else {
                    results[*sum] = first + groups.start;
                }
                is_open
            });
            first += (gathered.len() / GROUP) as u32;
            rounds.push(Tensor::new(std::mem::replace(&mut gathered, next), device)?);
        }
        Ok(Self { rounds, weights, results: Tensor::new(results, device)? })
    }

    /// Computes a row for each sum. `kinds` has the kind of each of the source's columns: 0 or 1.
    pub fn apply(&self, source: &Tensor, kinds: &Tensor) -> Result<Tensor> {
        let mut all = vec![source.contiguous()?];
        let width = source.dim(1)?;
        for (round, indexes) in self.rounds.iter().enumerate() {
            let mut terms = all[round].index_select(indexes, 0)?;
            if let Some(weights) = self.weights.as_ref().filter(|_| round == 0) {
                terms = (terms * weights.index_select(kinds, 1)?)?;
            }
            all.push(terms.reshape(((), GROUP, width))?.sum(1)?);
        }
        Tensor::cat(&all, 0)?.index_select(&self.results, 0)
    }
}

/// Adds these `rows` to those that are `gathered`, as whole groups, and returns the numbers of those.
fn add_groups(gathered: &mut Vec<u32>, rows: impl Iterator<Item = u32>) -> std::ops::Range<u32> {
    let first = gathered.len() / GROUP;
    gathered.extend(rows);
    gathered.resize(gathered.len().next_multiple_of(GROUP), ZEROS);
    first as u32..(gathered.len() / GROUP) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_of_any_length_are_those_of_a_plain_loop() {
        let source: Vec<_> = (0..7).map(|row| vec![row as f32, 1.0]).collect();
        for lengths in [&[0, 1, 2, 8, 9, 0, 64, 65, 600, 1][..], &[1], &[0]] {
            let term = |sum: usize, at: usize| {
                let weights = if at == 0 && sum < 2 { [1.0, 1.0] } else { [-2.0, at as f32] };
                WeightedRow { row: ((sum + at) % 7) as u32, weights }
            };
            let terms = (0..600).flat_map(|at| {
                (0..lengths.len()).filter(move |sum| at < lengths[*sum]).map(move |sum| (sum, term(sum, at)))
            });
            let mut expected = vec![vec![0.0; 2]; lengths.len()];
            for (sum, WeightedRow { row, weights }) in terms.clone() {
                for column in 0..2 {
                    expected[sum][column] += weights[column] * source[row as usize][column];
                }
            }
            let plan =
                SumPlan::new(&[SumList::sorted(lengths.len(), terms)], source.len(), &Device::Cpu).unwrap();
            let kinds = Tensor::new(&[0u32, 1], &Device::Cpu).unwrap();
            let sums = plan.apply(&Tensor::new(source.clone(), &Device::Cpu).unwrap(), &kinds).unwrap();
            assert_eq!(sums.to_vec2::<f32>().unwrap(), expected);
        }
    }
}
