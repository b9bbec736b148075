//! Which settings a checkpoint's state depends on.

use std::collections::BTreeSet;

use super::Settings;
use crate::types::Stream;

impl Settings {
    /// Whether these settings and `other` decode every event to the same bytes.
    pub fn decodes_like(&self, other: &Self) -> bool {
        (&self.exposure, &self.click, &self.conversion, &self.joined, self.source.max_ahead)
            == (&other.exposure, &other.click, &other.conversion, &other.joined, other.source.max_ahead)
            && (&self.goals, &self.tables, self.feature_inputs())
                == (&other.goals, &other.tables, other.feature_inputs())
    }

    /// Describes each change from the `old` settings that a checkpoint cannot be resumed with. If the
    /// checkpoint has a join, the join's keys cannot change either.
    pub fn changes_from(&self, old: &Self, has_join: bool) -> impl Iterator<Item = String> + use<> {
        let new = self;
        let names: BTreeSet<&String> = old.features.keys().chain(new.features.keys()).collect();
        let exposures =
            if old.click.time.is_some() || new.click.time.is_some() { "[exposure]" } else { "joined.click" };
        let describe = |settings: &Settings| {
            let mut facts = vec![
                (exposures.to_owned(), if settings.has_exposures() { "given" } else { "absent" }.into()),
                (
                    "joined.conversion".to_owned(),
                    if settings.has_conversions() { "given" } else { "absent" }.into(),
                ),
                ("edition".to_owned(), settings.edition.0.to_string()),
                ("model.factors".to_owned(), settings.model.factors.to_string()),
                ("model.pooling".to_owned(), format!("{:?}", settings.model.pooling).to_lowercase()),
                ("model.fit_numbers".to_owned(), settings.model.fit_numbers.to_string()),
                ("model.estimator".to_owned(), settings.model.estimator.to_string()),
                ("model.network".to_owned(), settings.model.network.clone().unwrap_or("absent".into())),
                ("model.hidden".to_owned(), format!("{:?}", settings.model.hidden)),
                (
                    "train.embedding_optimizer".to_owned(),
                    format!("{:?}", settings.train.embedding_optimizer).to_lowercase(),
                ),
            ];
            let outputs: Vec<_> = settings.further_outputs().into_iter().map(|output| output.name).collect();
            facts.push(("the list of outputs for goals and values".to_owned(), format!("{outputs:?}")));
            let tables: Vec<_> =
                settings.tables.iter().map(|(name, table)| format!("{name} by {:?}", table.key.0)).collect();
            facts.push(("the list of tables".to_owned(), format!("[{}]", tables.join(", "))));
            let goal_keys: Vec<_> =
                settings.goals.values().filter(|_| has_join).map(|goal| &goal.key.0).collect();
            facts.push(("the list of the goals' keys".to_owned(), format!("{goal_keys:?}")));
            let inherits = |settings: &Settings, name: &String| {
                settings.features.get(name).is_some_and(|feature| feature.dim.is_none())
            };
            if names.iter().any(|name| inherits(old, name) && inherits(new, name)) {
                facts.push(("model.dim".to_owned(), settings.model.dim.to_string()));
            }
            for name in &names {
                let feature = settings.features.get(*name).map_or("absent".into(), |feature| {
                    let confounder = if feature.confounder { ", a confounder" } else { "" };
                    let size = feature.size.map_or(String::new(), |size| format!(" of size {size}"));
                    let kind = format!("{:?}", feature.kind).to_lowercase();
                    let of =
                        if feature.of.is_empty() { String::new() } else { format!(" of {:?}", feature.of) };
                    let attend = feature
                        .attend
                        .as_ref()
                        .map_or(String::new(), |name| format!(", attending to {name}"));
                    let half_life = feature
                        .half_life
                        .map_or(String::new(), |span| format!(", with a half-life of {span}"));
                    let expr = feature.expr.as_ref().map_or(String::new(), |expr| format!(" from `{expr}`"));
                    format!(
                        "{kind}{size}{of}{expr} with dim {}{confounder}{attend}{half_life}",
                        settings.dim_of(feature)
                    )
                });
                facts.push((format!("features.{name}"), feature));
            }
            for stream in Stream::ALL.into_iter().filter(|_| has_join) {
                let key =
                    format!("{}.{}", stream.name(), if stream == Stream::Exposure { "id" } else { "key" });
                facts.push((key, format!("{:?}", stream.key_fields(settings))));
            }
            facts
        };
        let pairs = describe(old).into_iter().zip(describe(new));
        pairs
            .filter(|((_, was), (_, is))| was != is)
            .map(|((key, was), (_, is))| format!("{key} was {was}, and is now {is}"))
    }
}
