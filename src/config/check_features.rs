//! The rules for features, and for the side tables that they read.

use super::check::{CheckResult, NEEDS_KEY, check_name, check_read_options, check_topic, require, within};
use super::{Settings, SettingsPurpose};
use crate::expression::Expression;
use crate::features::{FeatureKind, FeatureSettings};
use crate::types::{Span, nearest};

const MAX_TABLES: usize = 16;

impl Settings {
    pub(super) fn check_features(&self, purpose: SettingsPurpose) -> CheckResult {
        let mut labels = vec![self.joined.click.clone()];
        labels.extend(
            self.conversion_kinds()
                .into_iter()
                .flat_map(|kind| [Some(kind.joined_label), kind.joined_value])
                .flatten(),
        );
        labels.extend(self.added_by_join().into_iter().skip(2));
        labels.extend(self.weight_field().map(str::to_owned));
        for (name, feature) in &self.features {
            let key = format!("features.{name}");
            for field in
                feature.of.iter().chain(feature.expr.iter().flat_map(Expression::fields)).chain([name])
            {
                require(!field.is_empty() && !field.contains('\0'), &key, "is not a usable field name")?;
                let what = if self.weight_field() == Some(field) { "the weight" } else { "a label" };
                let message = format_args!("`{field}` is {what}, and would give the answer away; remove it");
                require(!labels.contains(field), &key, message)?;
            }
            within(format_args!("{key}.dim"), feature.dim.unwrap_or(1), 1..=1024)?;
            check_options(&key, feature)?;
            self.check_parts(&key, feature)?;
            self.check_attention(&key, feature)?;
            self.check_expression(name, feature)?;
        }
        let message = "a later epoch would read counters that hold the row's own label; leave it at 1, or remove the counters";
        require(
            self.train.epochs == 1 || !self.has_counters() || purpose == SettingsPurpose::Score,
            "train.epochs",
            message,
        )
    }

    fn check_parts(&self, key: &str, feature: &FeatureSettings) -> CheckResult {
        let key = format_args!("{key}.of");
        let Some(counts) = feature.kind.ops().parts() else {
            return require(
                feature.of.is_empty(),
                key,
                "applies only to the kinds \"cross\" and \"counters\"",
            );
        };
        let message = format_args!(
            "name {} to {} fields, like of = [\"user\", \"item\"]",
            counts.start(),
            counts.end()
        );
        require(counts.contains(&feature.of.len()), key, message)?;
        for (at, field) in feature.of.iter().enumerate() {
            require(!feature.of[..at].contains(field), key, format_args!("names `{field}` twice"))?;
            let holds_ids = self.features.get(field).is_none_or(|part| match part.kind {
                FeatureKind::Id | FeatureKind::Number => true,
                FeatureKind::Ids => feature.kind == FeatureKind::Cross,
                _ => false,
            });
            let wanted = if feature.kind == FeatureKind::Cross { "an id or a list of ids" } else { "one id" };
            require(holds_ids, key, format_args!("`{field}` is a feature that is not {wanted}"))?;
        }
        Ok(())
    }

    fn check_expression(&self, name: &str, feature: &FeatureSettings) -> CheckResult {
        let (Some(expr), key) = (&feature.expr, format_args!("features.{name}.expr")) else { return Ok(()) };
        let is_simple = matches!(
            feature.kind,
            FeatureKind::Id | FeatureKind::Ids | FeatureKind::Number | FeatureKind::Text
        );
        require(is_simple, key, "applies only to the kinds \"id\", \"ids\", \"number\" and \"text\"")?;
        require(
            feature.kind != FeatureKind::Number || !expr.is_text(),
            key,
            "gives text; make the kind \"id\"",
        )?;
        require(!expr.fields().is_empty(), key, "reads no field, so it is the same for every row")?;
        for field in expr.fields().iter().filter(|field| *field != name) {
            let is_computed = self.features.get(field).is_some_and(|other| other.expr.is_some());
            require(
                !is_computed,
                key,
                format_args!("`{field}` is computed too; write its expression out here"),
            )?;
        }
        Ok(())
    }

    fn check_attention(&self, key: &str, history: &FeatureSettings) -> CheckResult {
        let (Some(name), key) = (&history.attend, format_args!("{key}.attend")) else { return Ok(()) };
        require(history.kind == FeatureKind::Ids, key, "applies only to kind \"ids\"")?;
        let Some(candidate) = self.features.get(name).filter(|candidate| candidate.kind == FeatureKind::Id)
        else {
            let near = nearest(name, self.features.keys().map(String::as_str)).filter(|near| near != name);
            let hint = near.map_or(String::new(), |near| format!("; did you mean `{near}`?"));
            return require(false, key, format_args!("`{name}` is no feature of kind \"id\"{hint}"));
        };
        let message = format_args!("a history shares the embeddings of `{name}`, so give both the same dim");
        require(self.dim_of(candidate) == self.dim_of(history), key, message)?;
        require(
            history.confounder || !candidate.confounder,
            key,
            format_args!("`{name}` is a confounder, so the history must be one too"),
        )
    }

    pub(super) fn check_tables(&self, purpose: SettingsPurpose) -> CheckResult {
        require(
            self.tables.len() <= MAX_TABLES,
            "tables",
            format_args!("there may be at most {MAX_TABLES}"),
        )?;
        for (name, table) in &self.tables {
            let key = format!("tables.{name}");
            check_name(&key, name)?;
            check_read_options(&key, &table.read_options())?;
            require(
                table.path.is_empty() != table.topic.is_none(),
                &key,
                "give either a `path` or a `topic`",
            )?;
            if let Some(topic) = &table.topic {
                check_topic(format_args!("{key}.topic"), topic)?;
            }
            require(!table.key.is_empty(), format_args!("{key}.key"), NEEDS_KEY)?;
            let is_used = purpose == SettingsPurpose::Join || !self.inputs_from(name).is_empty();
            require(
                is_used,
                &key,
                format_args!("no feature reads it; add one like \"{name}.FIELD\" = \"id\""),
            )?;
            let sees_future = purpose == SettingsPurpose::ReplayJoined
                && table.time.is_some()
                && self.joined.time.is_none();
            require(
                !sees_future,
                format_args!("{key}.time"),
                "needs joined.time, to choose each row's version by",
            )?;
        }
        Ok(())
    }
}

fn check_options(key: &str, feature: &FeatureSettings) -> CheckResult {
    let ops = feature.kind.ops();
    let message = "applies only to the kinds \"ids\" and \"vector\"";
    require(feature.separator.is_none() || ops.takes_separator(), format_args!("{key}.separator"), message)?;
    let half_life = format_args!("{key}.half_life");
    require(
        feature.half_life.is_none() || feature.kind == FeatureKind::Counters,
        half_life,
        "applies only to kind \"counters\"",
    )?;
    require(feature.half_life != Some(Span::ZERO), half_life, "must be above zero")?;
    match (feature.size, ops.max_size()) {
        (Some(size), Some(most)) => within(format_args!("{key}.size"), size, 1..=most),
        (None, Some(_)) => {
            require(false, key, "say how many numbers it has, like { kind = \"vector\", size = 32 }")
        }
        (size, None) => {
            require(size.is_none(), format_args!("{key}.size"), "applies only to kind \"vector\"")
        }
    }
}
