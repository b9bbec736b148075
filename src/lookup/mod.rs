//! The values of features that an event does not carry, as they stood at its time: the rows of side tables, and counters.
//!
//! Both live in the checkpoint, so a request needs only ids. Every worker has a whole copy.

mod counters;
mod decayed;
mod label_order;
mod tables;

#[cfg(test)]
pub use self::counters::CounterProgress;
pub use self::counters::{CountedRow, Counters};
pub use self::tables::{SideTable, SideTables};
