//! Reads a sampled log as the user's own `--set` flags say.

use super::lists;
use super::log::SampledLog;
use super::options::InitOptions;
use crate::config::ReadOptions;
use crate::types::Result;

impl SampledLog {
    /// The log as it is read with the options that the user gave for its stream.
    pub fn with_given(mut self, options: &InitOptions<'_>) -> Result<Self> {
        let given = options.read_options(self.stream)?;
        let own = std::mem::take(&mut self.options);
        self.options =
            ReadOptions { columns: own.columns, only: own.only, unroll: own.unroll, ..given.clone() };
        if !given.unroll.is_empty() && given.unroll != self.options.unroll {
            self = lists::unroll_given(&self, &given.unroll);
        }
        for (name, values) in &given.only {
            let field = given.source_of(name);
            if self.options.only.get(field) != Some(values) {
                self = self.select(field, values.to_vec());
            }
        }
        Ok(self)
    }
}
