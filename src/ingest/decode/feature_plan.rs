//! Writes the features part of a body: the inputs of each feature, and then the row's weight and times.
//!
//! If the settings have side tables, each input is written after its length, and one that comes from a table is the key of
//! its row there. In a row that is only scored, the row's own value for that field may follow the key. An input that is computed
//! from a table has each of its operands in that form. `lookup::SideTables` turns all that into the plain layout.

use std::ops::Range;

use super::role::RecordRole;
use crate::config::{FeatureInput, Settings, SourceField};
use crate::expression::ExpressionValue;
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
    /// A field that an expression reads, which is written as text.
    Operand(usize),
    /// The fields of a table's key, and where a row may carry the value itself.
    Table(Vec<usize>, Option<Box<Self>>),
    Computed(FeatureInput, Vec<Self>),
}

impl InputSource {
    /// The fields that it reads, but for those that a row may carry in a table's stead.
    fn fields(&self) -> Vec<usize> {
        match self {
            Self::Field(field, _) | Self::Operand(field) => vec![*field],
            Self::Table(key, _) => key.clone(),
            Self::Computed(_, operands) => operands.iter().flat_map(Self::fields).collect(),
        }
    }

    fn carried_fields(&self) -> Vec<usize> {
        match self {
            Self::Table(_, Some(carried)) => carried.fields(),
            Self::Computed(_, operands) => operands.iter().flat_map(Self::carried_fields).collect(),
            _ => Vec::new(),
        }
    }

    fn needs_tables(&self) -> bool {
        matches!(self, Self::Table(..)) || matches!(self, Self::Computed(input, _) if input.needs_tables())
    }
}

/// Where the times of a row's tail are taken from.
#[derive(Debug)]
struct TimeFields {
    /// The field with the exposure's time, if the decoder does not read that time anyway.
    exposure: Option<usize>,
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
    /// Reads the times in expressions.
    time_parser: TimeParser,
    /// The fields that some record must have, each with the setting that names it.
    pub required: Vec<(usize, String)>,
}

impl FeaturePlan {
    /// `field` gives the number of the field with a name.
    pub fn new(
        settings: &Settings,
        role: RecordRole<'_>,
        time_parser: TimeParser,
        field: &mut dyn FnMut(&str) -> usize,
    ) -> Self {
        let mut plan = Self { has_lengths: !settings.tables.is_empty(), time_parser, ..Self::default() };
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
        let is_table = matches!(role, RecordRole::TableRow(_));
        let is_trained_on = matches!(role, RecordRole::Event(_) | RecordRole::Joined);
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
            if is_table {
                let own = field(&input.field);
                plan.required.push((own, format!("features.{}", input.feature)));
                let is_operand = input.parser.expr.is_some();
                plan.inputs.push(if is_operand {
                    InputSource::Operand(own)
                } else {
                    InputSource::Field(own, input.parser)
                });
                continue;
            }
            let mut source = |source: &SourceField| {
                let mut own = || match input.parser.expr {
                    Some(_) => InputSource::Operand(field(&source.path())),
                    None => InputSource::Field(field(&source.path()), input.parser.clone()),
                };
                let Some(table) = &source.table else {
                    let own = own();
                    if is_trained_on && (!input.parser.of.is_empty() || input.parser.expr.is_some()) {
                        plan.required.push((own.fields()[0], format!("features.{}", input.feature)));
                    }
                    return own;
                };
                let carried = (!is_trained_on).then(|| Box::new(own()));
                let key: Vec<_> = settings.tables[table].key.iter().map(|name| field(name)).collect();
                let required = key.iter().filter(|_| is_trained_on);
                plan.required.extend(required.map(|field| (*field, format!("tables.{table}.key"))));
                InputSource::Table(key, carried)
            };
            let mut sources: Vec<_> = input.sources().iter().map(&mut source).collect();
            match input.parser.expr {
                Some(_) => plan.inputs.push(InputSource::Computed(input, sources)),
                None => plan.inputs.append(&mut sources),
            }
        }
        plan.weight = weight.map(&mut *field);
        if !is_table && (plan.has_lengths || (settings.has_counters() && is_trained_on)) {
            let time = settings.row_time_options().time.filter(|_| !is_trained_on);
            plan.times = Some(TimeFields {
                exposure: time.map(|name| field(&name)),
                conversion: (role == RecordRole::Joined).then(|| field("conversion_time")),
            });
        }
        let is_elaborate =
            plan.has_lengths || !plan.crosses.is_empty() || plan.weight.is_some() || plan.times.is_some();
        let plain = |input: &InputSource| match input {
            InputSource::Field(field, parser) => Some((*field, parser.clone())),
            _ => None,
        };
        plan.plain = plan.inputs.iter().map(plain).collect::<Option<_>>().filter(|_| !is_elaborate);
        plan
    }

    /// The fields whose absence from all records is worth a warning.
    pub fn fields(&self) -> impl Iterator<Item = usize> {
        self.inputs.iter().flat_map(InputSource::fields).chain(self.weight)
    }

    /// Each field that a feature depends on, after the index of that feature.
    pub fn dependencies(&self) -> Vec<(usize, usize)> {
        let time = self.times.as_ref().and_then(|times| times.exposure);
        let of_input = |(input, &feature): (&InputSource, &usize)| {
            let fields = input.fields().into_iter().chain(input.carried_fields());
            fields.chain(time.filter(|_| input.needs_tables())).map(move |field| (feature, field))
        };
        self.inputs.iter().zip(&self.owners).flat_map(of_input).collect()
    }

    /// The fields that may hold numbers.
    pub fn numbers(&self) -> impl Iterator<Item = usize> {
        let is_numeric = |input: &&InputSource| match input {
            InputSource::Field(_, parser) => parser.kind.ops().is_numeric(),
            InputSource::Operand(_) | InputSource::Computed(..) => true,
            InputSource::Table(..) => false,
        };
        self.inputs.iter().filter(is_numeric).flat_map(InputSource::fields).chain(self.weight)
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
            self.write_input(input, values, dialect, &mut bytes)?;
            if let Some((name, _)) = cross.filter(|_| !input.needs_tables()) {
                combined = combined.crossed(FeatureKind::Cross.ops().measure(&mut FieldReader(&bytes)));
                check_cross(name, combined, earlier_bytes).map_err(|cause| (input.fields()[0], cause))?;
            }
            if self.has_lengths { put_id(out, &bytes) } else { out.extend_from_slice(&bytes) }
        }
        let weight = self
            .weight
            .map(|field| weight(values[field], dialect).map_err(|cause| (field, cause)))
            .transpose()?;
        RowTail::write(
            weight,
            self.times.as_ref().map(|fields| fields.read(values, &self.time_parser, time)),
            out,
        );
        Ok(())
    }

    fn write_input(
        &self,
        input: &InputSource,
        values: &[FieldValue<'_>],
        dialect: ValueDialect<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), FieldFault> {
        match input {
            InputSource::Field(field, parser) => {
                parser.parse(values[*field], dialect, out).map_err(|cause| (*field, cause))?;
            }
            InputSource::Operand(field) => {
                put_id(out, ExpressionValue::spell(values[*field], dialect).as_bytes())
            }
            InputSource::Table(key, carried) => {
                write_table_key(key, values, out)?;
                let is_present = |own: &&InputSource| matches!(own, InputSource::Field(field, _) | InputSource::Operand(field) if values[*field] != FieldValue::Missing);
                if let Some(carried) = carried.as_deref().filter(is_present) {
                    // A key that is missing becomes one of empty ids, so that the value can be told from it.
                    out.resize(out.len().max(key.len()), 0);
                    self.write_input(carried, values, dialect, out)?;
                }
            }
            InputSource::Computed(computed, operands) if computed.needs_tables() => {
                for operand in operands {
                    let mut bytes = Vec::new();
                    self.write_input(operand, values, dialect, &mut bytes)?;
                    put_id(out, &bytes);
                }
            }
            InputSource::Computed(computed, _) => {
                let fields = input.fields();
                let operand =
                    |field: &usize| ExpressionValue::Text(ExpressionValue::spell(values[*field], dialect));
                let operands: Vec<_> = fields.iter().map(operand).collect();
                computed.compute(&operands, &self.time_parser, out).map_err(|cause| {
                    let is_quoted = |field: &&usize| cause.contains(&values[**field].quoted());
                    let field = *fields.iter().find(is_quoted).unwrap_or(&fields[0]);
                    (field, format!("{cause} (in features.{}.expr)", computed.field))
                })?;
            }
        }
        Ok(())
    }
}

impl TimeFields {
    /// These fields only refine a row that is usable without them, so a bad value does not reject it.
    fn read(&self, values: &[FieldValue<'_>], parser: &TimeParser, time: EventTime) -> [EventTime; 2] {
        let exposed = |field: usize| parser.read(&values[field].text().ok()?, EventTime::MAX).ok();
        [
            self.exposure.and_then(exposed).unwrap_or(time),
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
