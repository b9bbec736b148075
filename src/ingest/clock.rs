//! How far a stream has got in event time, in a way that a few events with wrong dates cannot move.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::types::{EventTime, Span};

/// A silence in which this many events were due is no accident.
pub const CLEARLY_DUE: f64 = 20.0;
/// A jump in time is believed once this many more events have agreed with it than have contradicted it.
const LEAD_TO_BELIEVE: u64 = 1000;
/// The same for a jump past the wall clock, by a stream that was not ahead of it before. It only bounds the memory
/// that the waiting events take.
const LEAD_TO_BELIEVE_FUTURE: u64 = 1_000_000;
/// At the end of a stream, a jump up to this long is believed on the word of any event.
pub const ORDINARY_JUMP: Span = Span::seconds(3600);
/// Silences between bursts count as usual up to this length. Longer ones are nights, which say nothing of the day.
const MAX_USUAL_SILENCE: Span = Span::seconds(300);

/// Events that are close to each other in time, and well ahead of the clock.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
struct TimeJump {
    first: EventTime,
    last: EventTime,
    events: u64,
    /// The events since then that were this late or later, less those that were earlier.
    lead: u64,
}

/// The believed event time of one stream in one partition or set of files, and its recent rate.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct StreamClock {
    now: EventTime,
    /// The jumps that are not believed yet, in order of time.
    jumps: Vec<TimeJump>,
    /// The recent events and the seconds that they span. Both are halved from time to time.
    events: f64,
    seconds: f64,
    total_events: u64,
    /// The length and the end of the last silence in which events were clearly due.
    last_silence: (i64, EventTime),
    /// The shorter of the last two such silences, in microseconds, if they came close together.
    usual_silence: i64,
    /// How many events in a row have been in the past, while the clock is in the future.
    in_the_past: u32,
}

impl StreamClock {
    /// A clock that knows only how far the stream had got.
    pub fn at(now: EventTime) -> Self {
        Self { now, ..Self::default() }
    }

    pub fn now(&self) -> EventTime {
        self.now
    }

    /// Goes back to `time`, for events after it to be read again.
    pub fn rewound_to(&self, time: EventTime) -> Self {
        Self { now: self.now.min(time), jumps: Vec::new(), ..self.clone() }
    }

    /// Events per second, or zero if there have been too few to tell.
    pub fn rate(&self) -> f64 {
        if self.events < CLEARLY_DUE { 0.0 } else { self.events / self.seconds.max(1.0) }
    }

    /// How long the stream may be silent between its bursts without any event being due.
    pub fn usual_silence(&self) -> Span {
        let is_current = self.now - self.last_silence.1 < Span(10 * self.usual_silence);
        Span(if is_current { self.usual_silence * 3 / 2 } else { 0 })
    }

    /// How many events a silence of this length should have had.
    pub fn due_in(&self, silence: Span) -> f64 {
        if silence <= self.usual_silence() { 0.0 } else { self.rate() * silence.as_seconds() }
    }

    /// Takes an event's time. One that is at most `step` ahead moves the clock at once; a further one has to be
    /// confirmed by the events after it. Times after `latest` are in the future.
    #[inline]
    pub fn observe(&mut self, time: EventTime, step: Span, latest: EventTime) {
        self.in_the_past = if self.now > latest && time <= latest { self.in_the_past + 1 } else { 0 };
        if f64::from(self.in_the_past) >= CLEARLY_DUE {
            *self = Self::default();
        }
        if time < self.now - step {
            return;
        }
        let is_near = time <= self.now + step && (time <= latest || self.now > latest);
        if is_near {
            self.advance(time, 1);
        }
        if !is_near || !self.jumps.is_empty() {
            self.vote(time, is_near, step, latest);
        }
    }

    /// Believes the jumps that no more events are at hand to confirm, if they are plausible. `latest` is the wall
    /// clock, and `has_paused` says that no event has come for a while, or ever will.
    pub fn settle(&mut self, latest: EventTime, has_paused: bool) {
        while let Some(jump) = self.jumps.first().copied() {
            let length = jump.first - self.now;
            let is_live = latest - jump.last <= ORDINARY_JUMP;
            let is_outlier = length > ORDINARY_JUMP && 100 * jump.lead < self.total_events && !is_live;
            let is_plausible = self.due_in(length) < CLEARLY_DUE
                || (is_live && jump.lead as f64 >= CLEARLY_DUE)
                || (has_paused && !is_outlier);
            let is_possible = jump.last <= latest
                || (has_paused && !self.has_been_before(latest) && jump.lead as f64 >= CLEARLY_DUE);
            if !(is_plausible && is_possible) {
                return;
            }
            self.believe_first_jump();
        }
    }

    fn has_been_before(&self, latest: EventTime) -> bool {
        self.now > EventTime::MIN && self.now <= latest
    }

    fn vote(&mut self, time: EventTime, mut is_counted: bool, step: Span, latest: EventTime) {
        for jump in &mut self.jumps {
            if time < jump.first - step {
                jump.lead -= 1;
                continue;
            }
            jump.lead += 1;
            if time <= jump.last + step && !std::mem::replace(&mut is_counted, true) {
                jump.first = jump.first.min(time);
                jump.last = jump.last.max(time);
                jump.events += 1;
            }
        }
        self.jumps.retain(|jump| jump.lead > 0 && jump.last > self.now);
        if !is_counted && self.jumps.len() < 2 * LEAD_TO_BELIEVE as usize {
            let at = self.jumps.partition_point(|jump| jump.first < time);
            self.jumps.insert(at, TimeJump { first: time, last: time, events: 1, lead: 1 });
        }
        while self.jumps.first().is_some_and(|jump| {
            let is_into_future = jump.last > latest && self.has_been_before(latest);
            jump.lead >= if is_into_future { LEAD_TO_BELIEVE_FUTURE } else { LEAD_TO_BELIEVE }
        }) {
            self.believe_first_jump();
        }
    }

    fn believe_first_jump(&mut self) {
        let jump = self.jumps.remove(0);
        self.advance(jump.first, 0);
        self.seconds += (jump.last - self.now).as_seconds().max(0.0);
        self.now = self.now.max(jump.last);
        self.advance(jump.last, jump.events);
    }

    #[inline]
    fn advance(&mut self, time: EventTime, events: u64) {
        let silence = if self.now == EventTime::MIN { Span::ZERO } else { (time - self.now).max(Span::ZERO) };
        if silence >= Span::seconds(1)
            && silence <= MAX_USUAL_SILENCE
            && self.rate() * silence.as_seconds() >= CLEARLY_DUE
        {
            let (last, ended) = std::mem::replace(&mut self.last_silence, (silence.0, time));
            self.usual_silence = if time - ended < Span(10 * silence.0) { silence.0.min(last) } else { 0 };
        }
        self.now = self.now.max(time);
        self.total_events += events;
        self.events += events as f64;
        self.seconds += silence.min(ORDINARY_JUMP).as_seconds();
        // The rate covers at least a minute and a few dozen events, so it follows a sudden lull within a dozen of them.
        if self.events > 64.0 && self.seconds > 120.0 {
            self.events /= 2.0;
            self.seconds /= 2.0;
        }
    }
}
