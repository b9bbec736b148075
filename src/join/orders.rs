//! The orders of one clicked exposure, and the refunds that take them back. All of it is pure.

use std::cmp::Reverse;

use crate::state::schema::OrderRecord;
use crate::types::{BodyPart, EventBody, EventTime};

/// The most orders that one click keeps apart. Further ones count as duplicates.
const MAX_ORDERS: usize = 1000;

/// A refund that leaves less than this share of an order takes all of it. Partial refunds add up only to within rounding.
const ROUNDING: f32 = 1e-4;

/// What a conversion event says, beside its time and its key. Of two events that differ only in this, an order comes before a
/// refund, and one with an amount before one without.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct OrderEvent {
    pub is_undo: bool,
    /// The fields of `conversion.id`, if that is set.
    pub id: Vec<u8>,
    amount_bits: Reverse<Option<u32>>,
}

impl OrderEvent {
    pub fn new(is_undo: bool, id: Vec<u8>, amount: Option<f32>) -> Self {
        Self { is_undo, id, amount_bits: Reverse(amount.map(f32::to_bits)) }
    }

    pub fn of(body: &EventBody) -> Self {
        Self::new(body.is_undo(), body.part(BodyPart::Id).into(), body.amount())
    }

    pub fn amount(&self) -> Option<f32> {
        self.amount_bits.0.map(f32::from_bits)
    }
}

/// What became of an [`OrderEvent`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OrderOutcome {
    Ordered,
    Undone,
    Duplicate,
    Orphan,
}

/// The orders of a click, with those that were taken back.
#[derive(Clone, Default)]
pub struct Orders(pub Box<[OrderRecord]>);

impl Orders {
    fn standing(&self) -> impl Iterator<Item = &OrderRecord> {
        self.0.iter().filter(|order| !order.is_undone)
    }

    /// The time of the first order that stands.
    pub fn conversion(&self) -> Option<EventTime> {
        self.standing().map(|order| EventTime(order.time)).min()
    }

    /// The worth of the orders that stand, if any has one.
    pub fn amount(&self) -> Option<f32> {
        self.standing().filter_map(|order| order.amount).reduce(|sum, amount| sum + amount)
    }

    /// Whether the event is about one of these orders.
    pub fn has(&self, event: &OrderEvent) -> bool {
        self.0.iter().any(|order| order.id == event.id && !(event.is_undo && order.is_undone))
    }

    pub fn apply(&mut self, time: EventTime, event: &OrderEvent) -> OrderOutcome {
        if event.is_undo {
            return self.undo(event);
        }
        // An order without an id is a new one only if it comes after the last was taken back.
        let is_new = |order: &OrderRecord| {
            if event.id.is_empty() { order.is_undone && order.time < time.0 } else { order.id != event.id }
        };
        if !self.0.iter().all(is_new) || self.0.len() >= MAX_ORDERS {
            return OrderOutcome::Duplicate;
        }
        let order =
            OrderRecord { id: event.id.clone(), time: time.0, amount: event.amount(), is_undone: false };
        self.0 = std::mem::take(&mut self.0).into_iter().chain([order]).collect();
        OrderOutcome::Ordered
    }

    fn undo(&mut self, event: &OrderEvent) -> OrderOutcome {
        let Some(order) = self.0.iter_mut().find(|order| order.id == event.id && !order.is_undone) else {
            return OrderOutcome::Orphan;
        };
        match order.amount.zip(event.amount()) {
            Some((worth, refund)) if worth - refund > ROUNDING * worth => order.amount = Some(worth - refund),
            _ => order.is_undone = true,
        }
        OrderOutcome::Undone
    }
}
