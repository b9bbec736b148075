//! Corrections that wait while no sample trains CVR.
//!
//! A correction only pushes CVR up, and is balanced by the unconverted samples that are trained around it. During a gap
//! there are none. So each correction is put off by the length of the gap, as if the gap had been cut out of time.

use std::collections::VecDeque;

use crate::types::{ClickId, EventBody, EventTime, Span};

/// The most corrections that wait. Further ones are dropped, which errs toward a low CVR for a while.
const MAX_DEFERRED: usize = 200_000;

/// A correction, with the time at which it is to be trained.
pub struct DeferredCorrection {
    pub due: EventTime,
    pub click_id: ClickId,
    pub exposed: EventTime,
    /// The exposure, on the one worker that has it.
    pub body: Option<EventBody>,
}

/// The queue of corrections that wait.
#[derive(Default)]
pub struct DeferredCorrections {
    /// In order of their due times, unless training is paused.
    pub queue: VecDeque<DeferredCorrection>,
    /// When samples stopped training CVR, if they have.
    pub paused_since: Option<EventTime>,
    /// No correction in the queue has a lower click id.
    pub oldest_click: Option<ClickId>,
}

impl DeferredCorrections {
    pub fn is_paused(&self) -> bool {
        self.paused_since.is_some()
    }

    pub fn pause(&mut self, time: EventTime) {
        self.paused_since.get_or_insert(time);
    }

    #[inline]
    pub fn resume(&mut self, time: EventTime) {
        if let Some(since) = self.paused_since.take() {
            let pause = (time - since).max(Span::ZERO);
            self.queue.iter_mut().for_each(|correction| correction.due = correction.due + pause);
            self.queue.make_contiguous().sort_by_key(|correction| correction.due);
            self.oldest_click = self.queue.iter().map(|correction| correction.click_id).min();
        }
    }

    pub fn push(&mut self, correction: DeferredCorrection) {
        if self.queue.len() < MAX_DEFERRED {
            self.oldest_click = self.oldest_click.into_iter().chain([correction.click_id]).min();
            self.queue.push_back(correction);
        }
    }

    #[inline]
    pub fn pop_due(&mut self, time: EventTime) -> Option<DeferredCorrection> {
        let correction = self.queue.pop_front_if(|correction| correction.due <= time)?;
        self.oldest_click = self.oldest_click.filter(|_| !self.queue.is_empty());
        Some(correction)
    }
}
