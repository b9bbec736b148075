//! Writes the features part of a body: the inputs of each feature, and then the row's weight and times.
//!
//! If the settings have side tables, each input is written after its length, and one that comes from a table is the key of
//! its row there. `lookup::SideTables` turns that into the plain layout.

use std::ops::Range;

use super::decoder::RecordRole;
use crate::config::{FeatureInput, Settings};
use crate::features::cross::{MAX_COMBINATIONS, MAX_COMBINED_BYTES};
use crate::features::{ExpandedSize, FeatureKind, FeatureSettings};
use crate::types::{
    Cause, EventTime, FieldReader, FieldValue, RowTail, Stream, TimeParser, ValueDialect, put_id,
};

const MAX_WEIGHT: f64 = 1e6;

/// A part of the cause of an event whose crosses are too large.
pub const TOO_LONG_COMBINATIONS: &str = "takes the event's combinations past the limit of 1 MiB";

/// A field's number among those of the decoder, and what is wrong with its value.
pub type FieldFault = (usize, Cause);

/// Where an input is taken from.
#[derive(Debug)]
enum InputSource {
    Field(usize, FeatureSettings),
    /// The fields of a table's key.
    Table(Vec<usize>),
}

/// Where the times of a row's tail are taken from.
#[derive(Debug)]
struct TimeFields {
    /// The field with the exposure's time, and its parser, if the decoder does not read that time anyway.
    exposure: Option<(usize, TimeParser)>,
    conversion: Option<usize>,
}

/// The fields that go into the features part of one kind of record.
#[derive(Debug, Default)]
pub struct FeaturePlan {
    inputs: Vec<InputSource>,
    /// The index of the feature that each input is for.
    owners: Vec<usize>,
    has_lengths: bool,
    /// The inputs again, if there is no more to do than to parse one after another.
    plain: Option<Vec<(usize, FeatureSettings)>>,
    /// Each cross, with its inputs.
    crosses: Vec<(String, Range<usize>)>,
    weight: Option<usize>,
    times: Option<TimeFields>,
    /// The fields that some record must have, each with the setting that names it.
    pub required: Vec<(usize, String)>,
}

impl FeaturePlan {
    /// `field` gives the number of the field with a name.
    pub fn new(settings: &Settings, role: RecordRole<'_>, field: &mut dyn FnMut(&str) -> usize) -> Self {
        let mut plan = Self { has_lengths: !settings.tables.is_empty(), ..Self::default() };
        let (inputs, weight) = match role {
            RecordRole::Event(Stream::Exposure) => {
                (settings.feature_inputs(), settings.exposure.weight.as_deref())
            }
            RecordRole::Joined | RecordRole::Labelled { .. } => {
                (settings.feature_inputs(), settings.weight_field())
            }
            RecordRole::Unlabelled => (settings.feature_inputs(), None),
            RecordRole::TableRow(name) => (settings.inputs_from(name), None),
            _ => return Self { plain: Some(Vec::new()), ..Self::default() },
        };
        let (is_table, is_trained_on) = (
            matches!(role, RecordRole::TableRow(_)),
            matches!(role, RecordRole::Event(_) | RecordRole::Joined),
        );
        let owner = |input: &FeatureInput| {
            settings.features.keys().take_while(|name| **name != input.feature).count()
        };
        plan.owners = inputs.iter().map(owner).collect();
        for (at, input) in inputs.into_iter().enumerate() {
            if input.parser.kind == FeatureKind::Cross && !is_table {
                match plan.crosses.last_mut().filter(|(name, _)| *name == input.feature) {
                    Some((_, inputs)) => inputs.end += 1,
                    None => plan.crosses.push((input.feature.clone(), at..at + 1)),
                }
            }
            if let Some(table) = input.table.filter(|_| !is_table) {
                let key: Vec<_> = settings.tables[&table].key.iter().map(|name| field(name)).collect();
                plan.required.extend(
                    key.iter().filter(|_| is_trained_on).map(|field| (*field, format!("tables.{table}.key"))),
                );
                plan.inputs.push(InputSource::Table(key));
                continue;
            }
            let own = field(&input.field);
            if is_table || (is_trained_on && !input.parser.of.is_empty()) {
                plan.required.push((own, format!("features.{}", input.feature)));
            }
            plan.inputs.push(InputSource::Field(own, input.parser));
        }
        plan.weight = weight.map(&mut *field);
        if !is_table && (plan.has_lengths || (settings.has_counters() && is_trained_on)) {
            let options = if settings.joined.time.is_some() {
                settings.joined.read_options()
            } else {
                Stream::Exposure.origin(settings).unwrap_or_default().read_options(settings)
            };
            let parser = TimeParser::new(options.time_format.as_deref(), options.timezone.as_deref()).ok();
            plan.times = Some(TimeFields {
                exposure: options.time.filter(|_| !is_trained_on).map(|name| field(&name)).zip(parser),
                conversion: (role == RecordRole::Joined).then(|| field("conversion_time")),
            });
        }
        let is_elaborate =
            plan.has_lengths || !plan.crosses.is_empty() || plan.weight.is_some() || plan.times.is_some();
        let plain = |input: &InputSource| match input {
            InputSource::Field(field, parser) => Some((*field, parser.clone())),
            InputSource::Table(_) => None,
        };
        plan.plain = plan.inputs.iter().map(plain).collect::<Option<_>>().filter(|_| !is_elaborate);
        plan
    }

    /// The fields whose absence from all records is worth a warning.
    pub fn fields(&self) -> impl Iterator<Item = &usize> {
        let fields = self.inputs.iter().flat_map(|input| match input {
            InputSource::Field(field, _) => std::slice::from_ref(field),
            InputSource::Table(key) => key,
        });
        fields.chain(&self.weight)
    }

    /// Each field that a feature depends on, after the index of that feature.
    pub fn dependencies(&self) -> Vec<(usize, usize)> {
        let time = self.times.as_ref().and_then(|times| times.exposure.as_ref()).map(|(field, _)| *field);
        let of_input = |(input, &feature): (&InputSource, &usize)| {
            let fields = match input {
                InputSource::Field(field, _) => vec![*field],
                InputSource::Table(key) => key.iter().copied().chain(time).collect(),
            };
            fields.into_iter().map(move |field| (feature, field))
        };
        self.inputs.iter().zip(&self.owners).flat_map(of_input).collect()
    }

    /// The fields that hold numbers.
    pub fn numbers(&self) -> impl Iterator<Item = &usize> {
        let numbers = self.inputs.iter().filter_map(|input| match input {
            InputSource::Field(field, parser) if parser.kind.ops().is_numeric() => Some(field),
            _ => None,
        });
        numbers.chain(&self.weight)
    }

    /// `time` is the event's, or [`EventTime::MIN`] if the decoder reads none.
    #[inline(always)]
    pub fn write(
        &self,
        values: &[FieldValue<'_>],
        dialect: ValueDialect<'_>,
        time: EventTime,
        out: &mut Vec<u8>,
    ) -> Result<(), FieldFault> {
        let Some(plain) = &self.plain else { return self.write_elaborate(values, dialect, time, out) };
        for (field, parser) in plain {
            parser.parse(values[*field], dialect, out).map_err(|cause| (*field, cause))?;
        }
        Ok(())
    }

    #[inline(never)]
    fn write_elaborate(
        &self,
        values: &[FieldValue<'_>],
        dialect: ValueDialect<'_>,
        time: EventTime,
        out: &mut Vec<u8>,
    ) -> Result<(), FieldFault> {
        let mut bytes = Vec::with_capacity(64);
        // The combinations of the cross that is being read, and the bytes of those before it.
        let (mut combined, mut earlier_bytes) = (ExpandedSize::UNCROSSED, 0);
        for (at, input) in self.inputs.iter().enumerate() {
            bytes.clear();
            let cross = self.crosses.iter().find(|(_, inputs)| inputs.contains(&at));
            if cross.is_some_and(|(_, inputs)| inputs.start == at) {
                earlier_bytes += std::mem::replace(&mut combined, ExpandedSize::UNCROSSED).bytes;
            }
            match input {
                InputSource::Field(field, parser) => {
                    parser.parse(values[*field], dialect, &mut bytes).map_err(|cause| (*field, cause))?;
                    if let Some((name, _)) = cross {
                        combined = combined.crossed(parser.kind.ops().measure(&mut FieldReader(&bytes)));
                        check_cross(name, combined, earlier_bytes).map_err(|cause| (*field, cause))?;
                    }
                }
                InputSource::Table(key) => write_table_key(key, values, &mut bytes)?,
            }
            if self.has_lengths { put_id(out, &bytes) } else { out.extend_from_slice(&bytes) }
        }
        let weight = self
            .weight
            .map(|field| weight(values[field], dialect).map_err(|cause| (field, cause)))
            .transpose()?;
        RowTail::write(weight, self.times.as_ref().map(|fields| fields.read(values, time)), out);
        Ok(())
    }
}

impl TimeFields {
    /// These fields only refine a row that is usable without them, so a bad value does not reject it.
    fn read(&self, values: &[FieldValue<'_>], time: EventTime) -> [EventTime; 2] {
        let exposed = |(field, parser): &(usize, TimeParser)| {
            parser.read(&values[*field].text().ok()?, EventTime::MAX).ok()
        };
        [
            self.exposure.as_ref().and_then(exposed).unwrap_or(time),
            self.conversion.and_then(|field| joined_time(values[field])).unwrap_or(EventTime::MIN),
        ]
    }
}

/// Refuses a cross whose combinations are too many, or too long with the bytes of the event's `earlier` crosses.
fn check_cross(name: &str, ExpandedSize { ids, bytes }: ExpandedSize, earlier: usize) -> Result<(), Cause> {
    if ids > MAX_COMBINATIONS {
        return Err(format!(
            "the cross `{name}` has {ids} combinations with it, past the limit of {MAX_COMBINATIONS}"
        ));
    }
    if earlier + bytes > MAX_COMBINED_BYTES {
        return Err(format!("with it, the cross `{name}` {TOO_LONG_COMBINATIONS}; cross shorter ids"));
    }
    Ok(())
}

/// A time as `join` writes it.
pub fn joined_time(value: FieldValue<'_>) -> Option<EventTime> {
    TimeParser::read_argument(&value.text().ok().filter(|text| !text.is_empty())?).ok()
}

/// Writes each id of the key after its length, or nothing if one is missing.
fn write_table_key(key: &[usize], values: &[FieldValue<'_>], out: &mut Vec<u8>) -> Result<(), FieldFault> {
    for &field in key {
        match values[field].id().map_err(|cause| (field, cause))? {
            id if id.is_empty() => {
                out.clear();
                break;
            }
            id => put_id(out, id.as_bytes()),
        }
    }
    Ok(())
}

/// A row without a weight stands for one exposure.
fn weight(value: FieldValue<'_>, dialect: ValueDialect<'_>) -> Result<f32, Cause> {
    match value.number_with(dialect.decimals)? {
        _ if value.text()?.trim().is_empty() => Ok(1.0),
        weight if (0.0..=MAX_WEIGHT).contains(&weight) => Ok(weight as f32 + 0.0),
        _ => Err(format!("{} is not a weight; it must be a number from 0 to {MAX_WEIGHT}", value.quoted())),
    }
}
