//! The decoded fields of an event, as one run of bytes that can be compared, hashed and stored.
//! A body is its parts one after another, followed by a trailer with the end offset of each part but the
//! last, as `u32`s.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::time::EventTime;

/// The parts of an [`EventBody`], in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyPart {
    /// The fields of `exposure.id`, or for a conversion those of `conversion.id`.
    Id,
    /// The fields of `click.key`. A conversion has a byte here if it takes an order back.
    ClickKey,
    /// The fields of `conversion.key`.
    ConversionKey,
    /// The features in order of their names, and then the [`RowTail`]; for a joined row, followed by its labels.
    Features,
    /// What the main model does not read. An exposure has the key of each goal here, and a goal's event the goal's
    /// number. A joined row has its [`GoalOutcome`]s, after its `EvalFields` if it is evaluated on.
    Extra,
    /// The whole event as JSON, for the commands that pass it on. A joined row that is trained on has its [`LabelTimes`] here,
    /// where they play no part in recognising the row again.
    Json,
}

impl BodyPart {
    /// The parts that events are matched by, which come first in a body.
    pub const KEYS: &[Self] = &[Self::Id, Self::ClickKey, Self::ConversionKey];
}

/// How many parts have their end recorded: all but the last.
const ENDS: usize = BodyPart::Json as usize;

/// Returns a part of the body in `bytes`. An absent part is empty.
#[inline]
pub fn part(bytes: &[u8], part: BodyPart) -> &[u8] {
    let Some((parts, ends)) = bytes.split_last_chunk::<{ ENDS * 4 }>() else { return &[] };
    let end =
        |at: usize| ends.as_chunks().0.get(at).map_or(parts.len(), |end| u32::from_le_bytes(*end) as usize);
    let start = (part as usize).checked_sub(1).map_or(0, end);
    parts.get(start..end(part as usize)).unwrap_or_default()
}

/// The decoded keys and features of one event.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventBody(Box<[u8]>);

impl EventBody {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The parts before the JSON.
    pub fn decoded(&self) -> &[u8] {
        &self.0[..self.0.len().saturating_sub(4 * ENDS + self.part(BodyPart::Json).len())]
    }

    /// The id and the two keys, as one slice. They break ties between exposures with the same time.
    pub fn keys(&self) -> &[u8] {
        &self.0[..BodyPart::KEYS.iter().map(|key| self.part(*key).len()).sum()]
    }

    pub fn part(&self, which: BodyPart) -> &[u8] {
        part(&self.0, which)
    }

    /// The body without its keys, which is all that a step needs.
    pub fn features_alone(&self) -> Self {
        Self::of([&[], &[], &[], self.part(BodyPart::Features)])
    }

    /// The body with some of its parts replaced.
    pub fn with(&self, replaced: &[(BodyPart, &[u8])]) -> Self {
        use BodyPart::{ClickKey, ConversionKey, Extra, Features, Id, Json};
        Self::of([Id, ClickKey, ConversionKey, Features, Extra, Json].map(|which| {
            replaced.iter().find(|(part, _)| *part == which).map_or(self.part(which), |(_, bytes)| bytes)
        }))
    }

    /// The amount of a conversion, which is all that its features are.
    pub fn amount(&self) -> Option<f32> {
        self.part(BodyPart::Features).try_into().ok().map(f32::from_be_bytes)
    }

    /// Whether a conversion takes an order back.
    pub fn is_undo(&self) -> bool {
        !self.part(BodyPart::ClickKey).is_empty()
    }

    /// The body with these first parts, in the order of [`BodyPart`]. The other parts are empty.
    pub fn of<const N: usize>(parts: [&[u8]; N]) -> Self {
        const { assert!(N <= ENDS + 1) };
        let mut bytes = Vec::with_capacity(parts.iter().map(|part| part.len()).sum::<usize>() + 4 * ENDS);
        let mut writer = BodyWriter::new(&mut bytes);
        for at in 0..=ENDS {
            writer.out.extend_from_slice(parts.get(at).copied().unwrap_or_default());
            if at < ENDS {
                writer.end_part();
            }
        }
        writer.finish();
        Self(bytes.into())
    }

    /// The body that has these features, and no keys.
    pub fn of_features(features: &[u8]) -> Self {
        Self::of([&[], &[], &[], features])
    }
}

impl From<&[u8]> for EventBody {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl Serialize for EventBody {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for EventBody {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Self::from)
    }
}

/// Appends a body to a buffer, part by part.
pub struct BodyWriter<'a> {
    pub out: &'a mut Vec<u8>,
    start: usize,
    ends: [[u8; 4]; ENDS],
    ended: usize,
}

impl<'a> BodyWriter<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self { start: out.len(), out, ends: [[0; 4]; ENDS], ended: 0 }
    }

    pub fn end_part(&mut self) {
        self.ends[self.ended] = ((self.out.len() - self.start) as u32).to_le_bytes();
        self.ended += 1;
    }

    pub fn finish(self) {
        self.out.extend_from_slice(self.ends.as_flattened());
    }
}

/// Writes an id after its length. The empty id is the missing one.
#[inline(always)]
pub fn put_id(out: &mut Vec<u8>, id: &[u8]) {
    match u8::try_from(id.len()) {
        Ok(length) if length < u8::MAX => out.push(length),
        _ => {
            out.push(u8::MAX);
            out.extend_from_slice(&(id.len() as u32).to_le_bytes());
        }
    }
    out.extend_from_slice(id);
}

/// Reads the values of a part, in the order and with the kinds that they were written.
pub struct FieldReader<'a>(pub &'a [u8]);

impl<'a> FieldReader<'a> {
    pub fn take<const N: usize>(&mut self) -> [u8; N] {
        let (first, rest) = self.0.split_first_chunk().unwrap_or((&[0; N], &[]));
        self.0 = rest;
        *first
    }

    /// Reads an id that [`put_id`] wrote. It is empty if the value was missing.
    #[inline]
    pub fn id(&mut self) -> &'a [u8] {
        let length = match self.take() {
            [u8::MAX] => u32::from_le_bytes(self.take()) as usize,
            [length] => usize::from(length),
        };
        let (id, rest) = self.0.split_at_checked(length).unwrap_or_default();
        self.0 = rest;
        id
    }

    /// Returns the bytes that `read` takes from this reader.
    #[inline]
    pub fn bytes_of(&mut self, read: impl FnOnce(&mut Self)) -> &'a [u8] {
        let start = self.0;
        read(self);
        &start[..start.len() - self.0.len()]
    }

    /// Takes so many ids, each with its length.
    pub fn ids(&mut self, count: usize) -> &'a [u8] {
        self.bytes_of(|reader| (0..count).for_each(|_| _ = reader.id()))
    }
}

/// What follows a row's features. Each member is there only if the settings need it, and its length tells which are.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RowTail {
    /// How many exposures the row stands for.
    pub weight: f32,
    /// When the exposure happened, and when a joined row says that it converted. An unknown time is [`EventTime::MIN`].
    pub times: [EventTime; 2],
}

impl RowTail {
    pub const PLAIN: Self = Self { weight: 1.0, times: [EventTime::MIN; 2] };

    pub fn write(weight: Option<f32>, times: Option<[EventTime; 2]>, out: &mut Vec<u8>) {
        out.extend(weight.into_iter().flat_map(f32::to_be_bytes));
        out.extend(times.into_iter().flatten().flat_map(|time| time.0.to_be_bytes()));
    }

    /// Reads what is left of the features part after the features.
    pub fn read(rest: &[u8]) -> Self {
        let mut reader = FieldReader(rest);
        Self {
            weight: if rest.len() % 16 >= 4 { f32::from_be_bytes(reader.take()) } else { 1.0 },
            times: [(); 2].map(|()| {
                if rest.len() >= 16 { EventTime(i64::from_be_bytes(reader.take())) } else { EventTime::MIN }
            }),
        }
    }
}

/// What a joined row says of one kind of conversion: first of `[conversion]`, and then of each goal.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GoalOutcome {
    /// `None` if the row does not say.
    pub converted: Option<bool>,
    pub amount: Option<f32>,
    /// When a goal was reached, or [`EventTime::MIN`].
    pub time: EventTime,
}

impl GoalOutcome {
    /// The length of one that has been written.
    pub const BYTES: usize = 13;

    pub fn write(self, out: &mut Vec<u8>) {
        out.push(self.converted.map_or(2, u8::from));
        out.extend_from_slice(&self.amount.unwrap_or(f32::NAN).to_be_bytes());
        out.extend_from_slice(&self.time.0.to_be_bytes());
    }

    /// The outcome with this number among those that were written to `bytes`.
    pub fn read(bytes: &[u8], number: usize) -> Self {
        let Some(own) = bytes.as_chunks::<{ Self::BYTES }>().0.get(number) else { return Self::default() };
        let mut reader = FieldReader(own);
        let [label] = reader.take();
        Self {
            converted: (label < 2).then_some(label == 1),
            amount: Some(f32::from_be_bytes(reader.take())).filter(|amount| !amount.is_nan()),
            time: EventTime(i64::from_be_bytes(reader.take())),
        }
    }

    /// A joined row whose tail has times, with this outcome's as that of its conversion.
    pub fn dating(self, row: &EventBody) -> EventBody {
        let mut features = row.part(BodyPart::Features).to_vec();
        let end = features.len() - size_of::<Labels>();
        features[end - 8..end].copy_from_slice(&self.time.0.to_be_bytes());
        row.with(&[(BodyPart::Features, &features)])
    }
}

/// When a joined row says that it was clicked, and that it converted. An unknown time is [`EventTime::MIN`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LabelTimes {
    pub click: EventTime,
    pub conversion: EventTime,
}

impl LabelTimes {
    pub fn write(self, out: &mut Vec<u8>) {
        if self != Self::default() {
            out.extend([self.click, self.conversion].into_iter().flat_map(|time| time.0.to_be_bytes()));
        }
    }

    pub fn of(row: &EventBody) -> Self {
        let time = |bytes: &[u8; 8]| EventTime(i64::from_be_bytes(*bytes));
        match row.part(BodyPart::Json).as_chunks().0 {
            [click, conversion] => Self { click: time(click), conversion: time(conversion) },
            _ => Self::default(),
        }
    }
}

/// The labels of a joined row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Labels {
    pub click: bool,
    pub conversion: bool,
}

impl Labels {
    /// Makes the body of a joined row from an exposure's features and these labels.
    pub fn attach(self, exposure: &EventBody) -> EventBody {
        let features =
            [exposure.part(BodyPart::Features), &[self.click.into(), self.conversion.into()]].concat();
        EventBody::of_features(&features)
    }

    pub fn of(body: &[u8]) -> Self {
        let [click, conversion] = part(body, BodyPart::Features).last_chunk().copied().unwrap_or_default();
        Self { click: click == 1, conversion: conversion == 1 }
    }
}

/// A key's ids, for a message.
pub fn describe_key(key: &[u8]) -> String {
    let mut ids = FieldReader(key);
    let next = || (!ids.0.is_empty()).then(|| super::error::quoted(&String::from_utf8_lossy(ids.id())));
    format!("[{}]", std::iter::from_fn(next).collect::<Vec<_>>().join(", "))
}
