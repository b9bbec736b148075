//! Decodes the fields that the settings name into an event's time and body.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::coverage::FieldCoverage;
use super::eval_fields::EvalFields;
use super::feature_plan::{FeaturePlan, joined_time};
use super::goal_plan::GoalPlan;
use super::kept::KeptFields;
use super::role::RecordRole;
use super::unroll::{EVENT_PREFIX, Unroller};
use crate::config::{ConversionKind, OneOrMany, ReadOptions, Settings};
use crate::types::{
    BodyPart, BodyWriter, Cause, Error, EventTime, FieldValue, LabelTimes, Result, Span, Stream, TimeParser,
    ValueDialect, put_id,
};

/// A label's time is at most so long before its exposure, and after it. Otherwise it was written in another unit.
const LABEL_RANGE: [Span; 2] = [Span::seconds(86_400), Span::seconds(3650 * 86_400)];

/// Whether a body carries the whole event as JSON.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeepJson {
    Nothing,
    /// The event as it came, to be read again with the same settings.
    Original,
    /// The event with `rename` and `null` applied, and without the fields that `join` adds.
    Cleaned,
}

impl KeepJson {
    /// The choice for labelling: exposures are written out whole, and the other streams only give them their
    /// labels.
    pub fn for_labelling(stream: Stream) -> Self {
        if stream == Stream::Exposure { Self::Cleaned } else { Self::Nothing }
    }
}

/// A field that the settings name.
#[derive(Clone, Debug)]
pub struct WantedField {
    /// The field's name in the settings.
    pub name: String,
    /// The field's name in the events, before `rename`.
    pub source: String,
    /// The setting that requires the field, if any. An event without it is rejected.
    pub needed_by: Option<String>,
}

impl WantedField {
    /// Whether the field is the top-level one with this name, or lies inside it.
    pub fn is_in(&self, name: &str) -> bool {
        let path = self.source.strip_prefix(EVENT_PREFIX).unwrap_or(&self.source);
        [path, &self.source]
            .iter()
            .any(|path| path.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.')))
    }
}

/// Fields, each with the ids of which it must have one.
type FieldFilters = Vec<(usize, Vec<String>)>;

fn passes(filters: &FieldFilters, values: &[FieldValue<'_>]) -> bool {
    filters
        .iter()
        .all(|(field, ids)| values[*field].id().is_ok_and(|id| ids.iter().any(|wanted| *wanted == id)))
}

/// The fields that make up one key of an event.
#[derive(Debug, Default)]
struct KeyFields {
    fields: Vec<usize>,
    /// Whether an event that lacks one of the fields gets an empty key. Otherwise the event is rejected.
    optional: bool,
}

/// The plan for decoding one kind of record: which fields to pick, and which part of the body each goes to.
#[derive(Debug)]
pub struct EventDecoder {
    pub options: ReadOptions,
    pub keep: KeepJson,
    pub fields: Vec<WantedField>,
    pub section: Arc<str>,
    pub(super) unroller: Option<Unroller>,
    /// Whether `init` is sampling the events, so that any field may turn out to be wanted.
    pub is_sampling: bool,
    time_parser: TimeParser,
    max_ahead: Span,
    time: Option<usize>,
    filters: FieldFilters,
    /// What marks a conversion that takes an order back, if any does.
    undo: Option<FieldFilters>,
    /// The fields of each key, in the order of [`BodyPart::KEYS`].
    keys: [KeyFields; BodyPart::KEYS.len()],
    /// The fields of a key that repeat another stream's time, each with that stream's parser.
    repeated_times: Vec<(usize, TimeParser)>,
    pub(super) features: FeaturePlan,
    /// Set only if the settings have goals or values.
    goals: Option<GoalPlan>,
    /// The fields of a joined row's click and conversion, where the rows have them.
    labels: Option<[Option<usize>; 2]>,
    /// The field that holds the item of a row that has been unrolled.
    item: Option<usize>,
    /// The fields of a joined row's `click_time` and `conversion_time`, if the row has a time and is trained on.
    label_times: Option<[usize; 2]>,
    /// Set only for rows that are evaluated on.
    eval_fields: Option<EvalFields<Option<usize>>>,
    kept: KeptFields,
    /// The fields that [`KeepJson::Cleaned`] renames or removes.
    pub(super) replaced: Vec<usize>,
    pub(super) added_by_join: Vec<String>,
}

impl EventDecoder {
    pub fn new(settings: &Settings, role: RecordRole<'_>, keep: KeepJson) -> Result<Self> {
        let (section, options) = role.section(settings);
        let time_parser = TimeParser::new(options.time_format.as_deref(), options.timezone.as_deref())
            .map_err(|fault| Error::Settings(format!("{section}.{fault}")))?;
        let mut decoder = Self {
            options: options.clone(),
            keep,
            fields: Vec::new(),
            section: section.into(),
            unroller: None,
            is_sampling: role == RecordRole::Sampled,
            time_parser,
            max_ahead: settings.source.max_ahead,
            time: None,
            filters: Vec::new(),
            undo: None,
            keys: Default::default(),
            repeated_times: Vec::new(),
            features: FeaturePlan::default(),
            goals: None,
            labels: None,
            item: None,
            label_times: None,
            eval_fields: None,
            kept: KeptFields::default(),
            replaced: Vec::new(),
            added_by_join: settings.added_by_join(),
        };
        decoder.plan(settings, role, &options);
        decoder.plan_repeated_times(settings, role);
        decoder.unroller = Unroller::new(&options, decoder.fields.iter().map(|field| field.source.as_str()));
        Ok(decoder)
    }

    /// Has each body end in these [fields](KeptFields). The decoder must keep no JSON.
    pub fn keeping(mut self, names: &[String]) -> Self {
        let fields = names.iter().map(|name| self.field(name, None)).collect();
        self.kept = KeptFields { fields, as_json: self.labels.is_none() && self.time.is_none() };
        self.unroller = Unroller::new(&self.options, self.fields.iter().map(|field| field.source.as_str()));
        self
    }

    fn plan(&mut self, settings: &Settings, role: RecordRole<'_>, options: &ReadOptions) {
        let section = self.section.clone();
        if matches!(
            role,
            RecordRole::Event(_) | RecordRole::Goal(_) | RecordRole::TableRow(_) | RecordRole::Joined
        ) {
            self.time = options.time.as_ref().map(|name| self.field(name, Some(&format!("{section}.time"))));
        }
        // `where` does not apply to rows that are scored, because the scores must line up with the input.
        if role != RecordRole::Unlabelled {
            self.filters = self.plan_filters(&options.only, Some(&format!("{section}.where")));
        }
        let lists: Vec<_> = options.unroll.iter().map(|name| self.field(name, None)).collect();
        self.item = lists.first().copied();
        match role {
            RecordRole::Event(Stream::Exposure) => self.plan_exposure_keys(settings),
            RecordRole::Event(Stream::Conversion) => self.plan_conversion(&settings.conversion_kinds()[0]),
            RecordRole::Goal(number) => self.plan_conversion(&settings.conversion_kinds()[number]),
            RecordRole::Joined if self.time.is_some() && self.keep == KeepJson::Nothing => {
                self.label_times = Some(["click_time", "conversion_time"].map(|name| self.field(name, None)));
            }
            RecordRole::Event(stream) => {
                self.plan_key(
                    stream.key(),
                    stream.key_fields(settings),
                    Some(&format!("{}.key", stream.name())),
                );
            }
            RecordRole::TableRow(name) => {
                self.plan_key(BodyPart::Id, &settings.tables[name].key, Some(&format!("{section}.key")));
            }
            RecordRole::Labelled { group, slice } => {
                let time =
                    options.time.as_deref().or(settings.exposure.time.as_deref()).unwrap_or("click_time");
                let mut field = |name: Option<&str>| name.map(|name| self.field(name, None));
                self.eval_fields = Some(EvalFields {
                    group: field(group),
                    slice: field(slice),
                    true_cvr: field(Some("true_cvr")),
                    exposure_time: field(Some(time)),
                    conversion_time: field(Some("conversion_time")),
                });
            }
            _ => {}
        }
        let is_event = matches!(role, RecordRole::Event(_));
        let time_parser = if is_event { self.time_parser.clone() } else { settings.row_time_parser() };
        self.features = FeaturePlan::new(settings, role, time_parser, &mut |name| self.field(name, None));
        self.goals = GoalPlan::new(settings, role, &mut |name, needed_by| self.field(name, needed_by));
        if matches!(role, RecordRole::Joined | RecordRole::Labelled { .. }) {
            let joined = &settings.joined;
            let labels = [(&joined.click, "joined.click"), (&joined.conversion, "joined.conversion")];
            self.labels = Some(
                labels.map(|(name, setting)| (!name.is_empty()).then(|| self.field(name, Some(setting)))),
            );
        }
        if self.keep == KeepJson::Cleaned {
            let names = options.rename.values().cloned().chain(settings.added_by_join());
            self.replaced = names.map(|name| self.field(&name, None)).collect();
        }
    }

    fn plan_filters(
        &mut self,
        wanted: &BTreeMap<String, OneOrMany>,
        needed_by: Option<&str>,
    ) -> FieldFilters {
        let id = |text: &String| Some(FieldValue::Text(text).id().ok()?.into_owned());
        let filter = |(name, values): (&String, &OneOrMany)| {
            (self.field(name, needed_by), values.iter().filter_map(id).collect())
        };
        wanted.iter().map(filter).collect()
    }

    fn plan_conversion(&mut self, kind: &ConversionKind<'_>) {
        self.plan_key(BodyPart::ConversionKey, kind.key, Some(&format!("{}.key", kind.section)));
        self.plan_key(BodyPart::Id, kind.id, Some(&format!("{}.id", kind.section)));
        self.undo = (!kind.undo.is_empty()).then(|| self.plan_filters(kind.undo, None));
    }

    /// An exposure has its own id and the key of every other stream. Of those keys, only the click's is required.
    fn plan_exposure_keys(&mut self, settings: &Settings) {
        if settings.has_exposures() {
            self.plan_key(BodyPart::Id, &settings.exposure.id, Some("exposure.id"));
            self.plan_key(BodyPart::ClickKey, &settings.click.key, Some("click.key"));
        } else {
            // Clicks are read as exposures, so the click key is what identifies one.
            self.plan_key(BodyPart::Id, &settings.click.key, Some("click.key"));
        }
        for stream in Stream::ALL.into_iter().filter(|stream| stream.is_conversion()) {
            self.plan_key(stream.key(), stream.key_fields(settings), None);
        }
    }

    /// A field of a key holds a time if either of the key's two streams takes its own time from that field.
    fn plan_repeated_times(&mut self, settings: &Settings, role: RecordRole<'_>) {
        let options = |stream: Stream| stream.origin(settings).map(|origin| origin.read_options(settings));
        let mut keys: Vec<_> = [Stream::Click, Stream::Conversion]
            .map(|partner| (self.keys[partner.key() as usize].fields.clone(), options(partner)))
            .into();
        if matches!(role, RecordRole::Goal(_)) {
            keys[1].1 = Some(self.options.clone());
        }
        let of_goals = self.goals.iter().flat_map(GoalPlan::keys).zip(settings.goals.values());
        keys.extend(of_goals.map(|(key, goal)| (key.clone(), Some(goal.read_options()))));
        for (key, partner) in keys {
            for ReadOptions { time, time_format, timezone, .. } in
                [options(Stream::Exposure), partner].into_iter().flatten()
            {
                let is_repeat = |field: &&usize| {
                    Some(&self.fields[**field].name) == time.as_ref() && Some(**field) != self.time
                };
                let parser = TimeParser::new(time_format.as_deref(), timezone.as_deref()).ok();
                self.repeated_times.extend(key.iter().find(is_repeat).copied().zip(parser));
            }
        }
    }

    fn plan_key(&mut self, key: BodyPart, names: &[String], needed_by: Option<&str>) {
        let fields = names.iter().map(|name| self.field(name, needed_by)).collect();
        self.keys[key as usize] = KeyFields { fields, optional: needed_by.is_none() };
    }

    fn field(&mut self, name: &str, needed_by: Option<&str>) -> usize {
        let at = self.fields.iter().position(|field| field.name == name).unwrap_or_else(|| {
            let source = self.options.source_of(name).to_owned();
            self.fields.push(WantedField { name: name.to_owned(), source, needed_by: None });
            self.fields.len() - 1
        });
        let field = &mut self.fields[at];
        field.needed_by = field.needed_by.take().or(needed_by.map(str::to_owned));
        at
    }

    pub fn is_timed(&self) -> bool {
        self.time.is_some()
    }

    /// Whether `where` selects the events. A tombstone has no fields, so it is then none of them.
    pub fn is_selective(&self) -> bool {
        !self.filters.is_empty()
    }

    /// Whether the decoder needs the top-level field with this name, or anything inside it.
    pub fn wants(&self, name: &str) -> bool {
        self.keep != KeepJson::Nothing || self.fields.iter().any(|field| field.is_in(name))
    }

    /// Gives columns the spelling of the settings, where they differ only in letter case or spaces.
    pub fn match_column_names(&self, names: &mut [String]) {
        let is_field = |name: &String| self.fields.iter().any(|field| field.source == *name);
        for field in &self.fields {
            if !names.contains(&field.source)
                && let Some(name) = names
                    .iter_mut()
                    .find(|name| !is_field(name) && normalize_name(name) == normalize_name(&field.source))
            {
                name.clone_from(&field.source);
            }
        }
    }

    pub(super) fn reads_as_number(&self, source: &str) -> bool {
        let others =
            self.goals.iter().flat_map(GoalPlan::numbers).chain(self.labels.iter().flatten().flatten());
        self.features
            .numbers()
            .chain(others.chain(&self.kept.fields).copied())
            .any(|field| self.fields[field].source == source)
    }

    /// Whether an event with these values is of this decoder's kind.
    pub(super) fn selects(&self, values: &[FieldValue<'_>]) -> bool {
        passes(&self.filters, values) || self.is_undo(values)
    }

    fn is_undo(&self, values: &[FieldValue<'_>]) -> bool {
        self.undo.as_ref().is_some_and(|undo| passes(undo, values))
    }

    /// Writes every part of the body except its JSON, and returns the event's time.
    pub(super) fn decode(
        &self,
        values: &[FieldValue<'_>],
        dialect: ValueDialect<'_>,
        now: EventTime,
        body: &mut BodyWriter<'_>,
    ) -> Result<EventTime, Cause> {
        let blame = |field: usize| move |cause| format!("`{}`: {cause}", self.fields[field].source);
        let time = match self.time {
            Some(field) if matches!(values[field], FieldValue::Missing) => return Err(self.missing(field)),
            Some(field) => values[field]
                .text()
                .and_then(|text| self.time_parser.read(&text, now + self.max_ahead))
                .map_err(blame(field))?,
            None => EventTime::MIN,
        };
        let is_undo = self.is_undo(values);
        for (part, KeyFields { fields, optional }) in BodyPart::KEYS.iter().zip(&self.keys) {
            self.write_key(fields, *optional, values, time, body.out)?;
            if is_undo && *part == BodyPart::ClickKey {
                body.out.push(1);
            }
            body.end_part();
        }
        self.features.write(values, dialect, time, body.out).map_err(|(field, cause)| blame(field)(cause))?;
        if let Some(goals) = &self.goals {
            goals
                .write_amount(values, dialect, is_undo, body.out)
                .map_err(|(field, cause)| blame(field)(cause))?;
        }
        if let Some([click, conversion]) = self.labels {
            // Rows with no label for a click are all clicks, and none converts in rows with no label for that.
            for (field, implied) in [(click, true), (conversion, false)] {
                let label =
                    field.map_or(Ok(implied), |field| self.label(field, values).map_err(blame(field)))?;
                body.out.push(label.into());
            }
        }
        body.end_part();
        if let Some(fields) = &self.eval_fields {
            let id = |field: Option<usize>| {
                field.map_or(Ok("".into()), |field| values[field].id().map_err(blame(field)))
            };
            // These fields only add to the report, so a bad value in one does not reject the row.
            let text =
                |field: Option<usize>| field.and_then(|field| values[field].text().ok()).unwrap_or_default();
            let found = EvalFields {
                group: id(fields.group)?,
                slice: id(fields.slice)?,
                true_cvr: text(fields.true_cvr),
                exposure_time: text(fields.exposure_time),
                conversion_time: text(fields.conversion_time),
            };
            found.write(body.out);
        }
        if let Some(goals) = &self.goals {
            for fields in goals.keys() {
                let mut key = Vec::new();
                self.write_key(fields, true, values, time, &mut key)?;
                put_id(body.out, &key);
            }
            goals
                .write_extra(values, dialect, |value| self.label_time(value, time), body.out)
                .map_err(|(field, cause)| blame(field)(cause))?;
        }
        body.end_part();
        self.kept.write(values, dialect, body.out);
        if let Some(fields) = self.label_times {
            let [click, conversion] = fields.map(|field| self.label_time(values[field], time));
            LabelTimes { click, conversion }.write(body.out);
        }
        Ok(time)
    }

    /// A label is 0 or 1. In rows that are unrolled, it may also list the items that have it.
    #[inline]
    fn label(&self, field: usize, values: &[FieldValue<'_>]) -> Result<bool, Cause> {
        let is_list =
            |value: FieldValue<'_>| value.text().map_or(true, |text| text.trim_start().starts_with('['));
        match self.item.map(|item| values[item]) {
            Some(item) if item != FieldValue::Missing && is_list(values[field]) => values[field].lists(item),
            _ => values[field].label(),
        }
    }

    /// The time of a joined row's label, spelled as the time of its `exposure` is or as `join` writes it.
    fn label_time(&self, value: FieldValue<'_>, exposure: EventTime) -> EventTime {
        if matches!(value, FieldValue::Missing) {
            return EventTime::MIN;
        }
        let like_exposure = || self.time_parser.read(&value.text().ok()?, exposure + LABEL_RANGE[1]).ok();
        let is_near = |time: &EventTime| self.time.is_some() && *time >= exposure - LABEL_RANGE[0];
        like_exposure().filter(is_near).or_else(|| joined_time(value)).unwrap_or_default()
    }

    /// Writes the ids of a key. If one is missing, an `optional` key is empty. `time` is the event's own.
    #[inline(always)]
    fn write_key(
        &self,
        fields: &[usize],
        optional: bool,
        values: &[FieldValue<'_>],
        time: EventTime,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let start = out.len();
        let blame = |field: usize| move |cause| format!("`{}`: {cause}", self.fields[field].source);
        for &field in fields {
            let respelled;
            let id = match values[field].plain_id() {
                Some(id) => id,
                None => {
                    respelled = values[field].id().map_err(blame(field))?;
                    &respelled
                }
            };
            if id.is_empty() && optional {
                out.truncate(start);
                break;
            } else if id.is_empty() {
                return Err(self.missing(field));
            }
            if Some(field) == self.time || !self.repeated_times.is_empty() {
                self.write_id_or_time(field, values[field], id, time, out).map_err(blame(field))?;
            } else {
                put_id(out, id.as_bytes());
            }
        }
        Ok(())
    }

    /// A time in a key is written as microseconds, so that it matches however each log spells it. Another stream's
    /// time is read as that stream writes it, or failing that as this one writes its own.
    #[inline(never)]
    fn write_id_or_time(
        &self,
        field: usize,
        value: FieldValue<'_>,
        id: &str,
        time: EventTime,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let time = match self.repeated_times.iter().find(|(other, _)| *other == field) {
            Some((_, theirs)) => {
                let text = value.text()?;
                Some(
                    theirs
                        .read(&text, EventTime::MAX)
                        .or_else(|_| self.time_parser.read(&text, EventTime::MAX))?,
                )
            }
            None => Some(time).filter(|_| Some(field) == self.time),
        };
        let mut digits = itoa::Buffer::new();
        put_id(out, time.map_or(id, |time| digits.format(time.0)).as_bytes());
        Ok(())
    }

    #[cold]
    fn missing(&self, field: usize) -> Cause {
        let WantedField { source, needed_by, .. } = &self.fields[field];
        format!("`{source}` is missing, and {} needs it", needed_by.as_deref().unwrap_or("a setting"))
    }

    /// Fails if no event had a field that a cross or a counter is of, or that a feature takes from a table.
    pub fn require_seen(&self, coverage: &FieldCoverage) -> Result<()> {
        let Some((field, setting)) = self.features.required.iter().find(|(field, _)| coverage.lacks(*field))
        else {
            return Ok(());
        };
        let name = &self.fields[*field].source;
        let rows = coverage.events;
        let section = &self.section;
        Err(Error::Settings(format!(
            "{setting}: `{name}` is missing from all {rows} rows of [{section}]; check its spelling, or map it in {section}.rename"
        )))
    }

    /// Reports the features and optional keys that no event had, and the ids that have been rounded.
    pub fn warn_of_unseen(&self, coverage: &FieldCoverage) {
        let features: Vec<_> = self.features.fields().collect();
        let features = features.iter().chain(self.goals.iter().flat_map(GoalPlan::fields));
        let keys = self.keys.iter().flat_map(|key| &key.fields);
        let grouping = self.eval_fields.iter().flat_map(|fields| fields.group.iter().chain(&fields.slice));
        let kept = self.kept.fields.iter().filter(|_| self.kept.as_json);
        let undo = self.undo.iter().flatten().map(|(field, _)| field);
        let used: BTreeSet<_> = features.chain(keys).chain(grouping).chain(undo).chain(kept).collect();
        for (field, number) in
            coverage.rounded.iter().filter(|(field, _)| used.contains(field) && Some(**field) != self.time)
        {
            let name = &self.fields[*field].source;
            if !self.reads_as_number(name) {
                tracing::warn!(
                    "`{name}` has ids like {number}, which lost digits as floats, so different ids have become one; \
                     export the column as text or as integers"
                );
            }
        }
        for field in used.into_iter().filter(|field| coverage.lacks(**field)) {
            let name = &self.fields[*field].source;
            let events = coverage.events;
            let section = &self.section;
            tracing::warn!(
                "`{name}` is missing from all {events} events; check its spelling, or map it in \
                 {section}.rename"
            );
        }
    }
}

/// Lower-cases a column's name, and turns spaces and hyphens into underscores, for a lenient comparison.
pub(super) fn normalize_name(name: &str) -> String {
    name.trim_start_matches('\u{feff}').trim().to_lowercase().replace([' ', '-', '\u{a0}'], "_")
}
