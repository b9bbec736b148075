//! The kinds of conversion, and the outputs that goals and values add.

use std::collections::BTreeMap;

use super::learning::EstimatorName;
use super::sections::{ConversionSettings, GoalSettings, JoinedSettings};
use super::{OneOrMany, ReadOptions, Settings};
use crate::types::Span;

/// A conversion is so much rarer than an exposure that the model of a value has batches this many times smaller.
const VALUE_BATCH_DIVISOR: usize = 32;

/// `[conversion]`, or one of the goals.
pub struct ConversionKind<'a> {
    /// 0 for `[conversion]`, and from 1 on for the goals in order of their names.
    pub number: usize,
    /// The kind's section in the settings.
    pub section: String,
    /// What the names of its outputs and its fields in joined rows end with.
    suffix: String,
    pub options: ReadOptions,
    pub key: &'a [String],
    pub topics: &'a [String],
    /// Its own files. It has none if it is read from those of the conversions.
    pub paths: &'a [String],
    /// The field of its events that holds their worth.
    pub value: Option<&'a str>,
    pub undo: &'a BTreeMap<String, OneOrMany>,
    /// The fields that identify an order.
    pub id: &'a [String],
    /// Its own attribution window.
    attribution: Option<Span>,
    /// The fields of joined rows that hold its label and its worth.
    pub joined_label: String,
    pub joined_value: Option<String>,
}

impl ConversionKind<'_> {
    pub fn rate_output(&self) -> String {
        format!("cvr{}", self.suffix)
    }

    /// The field of joined rows that holds the conversion's time.
    pub fn joined_time(&self) -> String {
        format!("conversion{}_time", self.suffix)
    }

    /// The goal's name, which is empty for `[conversion]`.
    pub fn name(&self) -> &str {
        self.suffix.get(1..).unwrap_or_default()
    }
}

/// An output beyond the three rates.
#[derive(Clone, Debug, PartialEq)]
pub struct FurtherOutput {
    /// Its name, like `value` or `cvr_cart`.
    pub name: String,
    /// The [number](ConversionKind::number) of the kind of conversion that it is about.
    pub kind: usize,
    /// Whether it is the worth of such a conversion, and not its rate.
    pub is_value: bool,
}

/// In editions 1 and 2, a whole model that is trained beside the main one, for one more output.
#[derive(Clone)]
pub struct Companion {
    /// The name of the output, like `value` or `cvr_cart`.
    pub output: String,
    /// The [number](ConversionKind::number) of the kind of conversion that the output is about.
    pub kind: usize,
    pub settings: Settings,
}

impl Settings {
    pub fn conversion_kinds(&self) -> Vec<ConversionKind<'_>> {
        let Self { conversion, joined, .. } = self;
        let first = ConversionKind {
            number: 0,
            section: "conversion".into(),
            suffix: String::new(),
            options: conversion.read_options(),
            key: &conversion.key,
            topics: &conversion.topic,
            paths: &[],
            value: conversion.value.as_deref(),
            undo: &conversion.undo,
            id: &conversion.id,
            attribution: None,
            joined_label: joined.conversion.clone(),
            joined_value: joined
                .value
                .clone()
                .or(conversion.value.as_ref().map(|_| "conversion_value".into())),
        };
        let goals =
            (1..).zip(&self.goals).map(|(number, (name, goal)): (_, (_, &GoalSettings))| ConversionKind {
                number,
                section: format!("goals.{name}"),
                suffix: format!("_{name}"),
                options: goal.read_options(),
                key: &goal.key,
                topics: if goal.topic.is_empty() { &conversion.topic } else { &goal.topic },
                paths: &goal.path,
                value: goal.value.as_deref(),
                undo: &goal.undo,
                id: &goal.id,
                attribution: goal.attribution,
                joined_label: goal.label.clone().unwrap_or(format!("conversion_{name}")),
                joined_value: goal.value.as_ref().map(|_| format!("conversion_{name}_value")),
            });
        [first].into_iter().chain(goals).collect()
    }

    /// The goals that select some of the conversions' events, though `[conversion]` takes them all.
    pub fn goals_among_conversions(&self) -> impl Iterator<Item = &String> {
        let takes_all = self.conversion.read_options().only.is_empty();
        let selects = |goal: &GoalSettings| {
            goal.path.is_empty() && goal.topic.is_empty() && !goal.read_options().only.is_empty()
        };
        self.goals.iter().filter(move |(_, goal)| takes_all && selects(goal)).map(|(name, _)| name)
    }

    /// The outputs beyond the three rates, in order: each goal's rate, and after a kind's rate its value.
    pub fn further_outputs(&self) -> Vec<FurtherOutput> {
        let mut outputs = Vec::new();
        for kind in self.conversion_kinds() {
            let mut add = |name, is_value| outputs.push(FurtherOutput { name, kind: kind.number, is_value });
            if kind.number > 0 {
                add(kind.rate_output(), false);
            }
            if kind.joined_value.is_some() {
                add(format!("value{}", kind.suffix), true);
            }
        }
        outputs
    }

    /// In editions 1 and 2, the model of each further output. Later editions have none.
    pub fn companions(&self) -> Vec<Companion> {
        let kinds = self.conversion_kinds();
        let companion = |FurtherOutput { name, kind, is_value }| {
            let settings = if is_value { self.for_value() } else { self.for_rate(&kinds[kind]) };
            Companion { output: name, kind, settings }
        };
        self.further_outputs().into_iter().filter(|_| self.edition.is_classic()).map(companion).collect()
    }

    /// The settings of the main model alone.
    fn without_companions(&self) -> Self {
        self.for_rate(&self.conversion_kinds()[0])
    }

    /// The settings of a model whose only conversions are of this kind.
    pub fn for_rate(&self, kind: &ConversionKind<'_>) -> Self {
        let conversion = ConversionSettings {
            key: OneOrMany(kind.key.into()),
            undo: kind.undo.clone(),
            id: OneOrMany(kind.id.into()),
            value: None,
            ..self.conversion.clone()
        };
        let joined =
            JoinedSettings { conversion: kind.joined_label.clone(), value: None, ..self.joined.clone() };
        let mut join = self.join.clone();
        if let Some(attribution) = kind.attribution {
            join.attribution = attribution;
            join.names_attribution = true;
        }
        Self { conversion, joined, join, goals: Default::default(), ..self.clone() }
    }

    /// The longest attribution window of any kind of conversion.
    pub fn longest_attribution(&self) -> Span {
        self.goals.values().filter_map(|goal| goal.attribution).fold(self.join.attribution, Span::max)
    }

    /// The settings of a model of rows that are all conversions. Whatever the edition, it has a factorisation machine,
    /// because that learns from few rows.
    fn for_value(&self) -> Self {
        let mut settings =
            Self { exposure: Default::default(), click: Default::default(), ..self.without_companions() };
        settings.joined.click = String::new();
        settings.joined.weight = self.weight_field().map(str::to_owned);
        settings.train.batch = (self.train.batch / VALUE_BATCH_DIVISOR).max(1);
        let model = &mut settings.model;
        model.predicts_value = true;
        model.factors = true;
        model.estimator = EstimatorName::Base;
        settings
    }

    /// The fields that `join` adds to an exposure.
    pub fn added_by_join(&self) -> Vec<String> {
        let mut fields =
            Vec::from(["click", "conversion", "click_time", "conversion_time"].map(String::from));
        for kind in self.conversion_kinds() {
            fields.extend(
                [kind.joined_label.clone(), kind.joined_time()].into_iter().filter(|_| kind.number > 0),
            );
            fields.extend(kind.joined_value.filter(|_| kind.value.is_some()));
        }
        fields
    }
}
