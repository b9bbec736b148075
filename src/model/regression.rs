//! A regression on a few hundred terms, with a variance for each coefficient, fitted as in a Kalman filter.

/// The share of its prior variance that a parameter regains with every row, so that it never stops learning.
pub const DRIFT_PER_ROW: f32 = 1e-8;

/// The curvature, of about as many positive labels, that moves a term's centre half of the way to its new mean.
pub const CENTRE_INERTIA: f32 = 30.0;

/// How many sums over a batch each term has: of gradient × slope, of curvature × slope², and of curvature × slope.
pub const SUMS: usize = 3;

/// What is believed of a term before any data.
#[derive(Clone, Copy)]
pub struct TermPrior {
    /// The mean and the variance of its coefficient.
    pub mean: f32,
    pub variance: f32,
    /// The mean of its value.
    pub centre: f32,
}

/// The mean and the variance of each term's coefficient. The first term is the bias.
#[derive(Clone)]
pub struct KalmanRegression {
    pub means: Vec<f32>,
    pub variances: Vec<f32>,
    /// The recent mean of each term's value.
    pub centres: Vec<f32>,
    /// How many of the terms are centred. They come first.
    pub centred: usize,
    pub prior_variances: Vec<f32>,
    /// How many coefficients may be moving the same way in one step.
    pub sharing: f32,
}

impl KalmanRegression {
    /// A regression that has seen no data, in a model with this many `features`.
    pub fn new(priors: &[TermPrior], features: usize) -> Self {
        let variances: Vec<_> = priors.iter().map(|prior| prior.variance).collect();
        Self {
            means: priors.iter().map(|prior| prior.mean).collect(),
            centres: priors.iter().map(|prior| prior.centre).collect(),
            centred: priors.len(),
            prior_variances: variances.clone(),
            variances,
            sharing: 6.0 + features as f32 / 2.0,
        }
    }

    /// The arrays that a checkpoint stores.
    pub fn named_mut(&mut self) -> [(&'static str, &mut Vec<f32>); 3] {
        [("means", &mut self.means), ("variances", &mut self.variances), ("centres", &mut self.centres)]
    }

    /// Gives a term what another regression knows of its term at `origin`, unless either is fixed.
    pub fn take_term(&mut self, at: usize, old: &Self, origin: usize) {
        if self.prior_variances[at] > 0.0 && old.prior_variances[origin] > 0.0 {
            self.means[at] = old.means[origin];
            self.variances[at] = old.variances[origin];
            self.centres[at] = old.centres[origin];
        }
    }

    /// Takes a damped Kalman step on a batch of this many `rows`. `sums` has the [`SUMS`] of the terms, one list after
    /// another.
    ///
    /// Many terms are nearly constant, and would all chase the error of the bias. So each is centred on its recent mean,
    /// and the bias makes up for what their steps do to that mean. This batch's own mean would depend on its labels.
    pub fn update(&mut self, sums: &[f32], rows: usize) {
        let [gradients, curvatures, leverages] =
            std::array::from_fn(|at| &sums[at * self.means.len()..][..self.means.len()]);
        let drift = DRIFT_PER_ROW * rows as f32;
        for at in 0..self.means.len() {
            let centre = self.centres[at];
            if (1..self.centred).contains(&at) {
                self.centres[at] +=
                    (leverages[at] - centre * curvatures[0]) / (curvatures[0] + CENTRE_INERTIA);
            }
            let curvature =
                (curvatures[at] - centre * (2.0 * leverages[at] - centre * curvatures[0])).max(0.0);
            let variance = &mut self.variances[at];
            let gain = *variance / (1.0 + self.sharing * curvature * *variance);
            let change = gain * (gradients[at] - centre * gradients[0]);
            self.means[at] -= change;
            self.means[0] += centre * change;
            *variance *= 1.0 - gain * curvature;
            *variance += drift * (self.prior_variances[at] - *variance);
        }
    }
}

/// Adds a row to the [`SUMS`] of the terms from `first` on, which have these `values`.
#[inline(always)]
pub fn add_row(sums: &mut [f32], first: usize, values: &[f32], gradient: f32, curvature: f32) {
    let terms = sums.len() / SUMS;
    let (gradients, rest) = sums.split_at_mut(terms);
    let (curvatures, leverages) = rest.split_at_mut(terms);
    let sums = gradients[first..].iter_mut().zip(&mut curvatures[first..]).zip(&mut leverages[first..]);
    for (value, ((of_gradient, of_curvature), of_leverage)) in values.iter().zip(sums) {
        *of_gradient += gradient * value;
        *of_curvature += curvature * value * value;
        *of_leverage += curvature * value;
    }
}
