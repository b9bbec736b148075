//! The body of `POST /v1/predict` or `/v1/rank`, split into rows without a copy.

use std::hash::{BuildHasher, RandomState};

use super::RequestLimits;
use super::error_response::ErrorResponse;
use crate::expression::Expression;
use crate::types::{Cause, FieldValue, JsonScanner, NOT_JSON, quoted};

const SHAPE: &str = r#"send {"rows": [{…}, …]}, and optionally "context": {…}"#;

/// The rows and the shared context of one request, as JSON text.
pub struct ScoringRequest<'a> {
    /// An object, like each row.
    pub context: &'a str,
    pub rows: Vec<&'a str>,
    pub explains: bool,
    /// Set for `/v1/rank`.
    pub ranking: Option<RankingRequest>,
}

/// The route that a body was sent to.
#[derive(Clone, Copy, PartialEq)]
pub enum ScoringRoute {
    Predict,
    Rank,
}

/// How the rows are to be ranked.
pub struct RankingRequest {
    pub by: Option<Expression>,
    pub top: usize,
    pub explore: f32,
    pub seed: u64,
}

impl RankingRequest {
    const KEYS: [&str; 4] = ["by", "top", "explore", "seed"];
    const MAX_EXPLORE: f64 = 100.0;

    /// `values` are those of the [`KEYS`](Self::KEYS).
    fn parse(values: [Option<FieldValue<'_>>; 4]) -> Result<Self, Cause> {
        let [by, top, explore, seed] =
            values.map(|value| value.filter(|value| *value != FieldValue::Missing));
        let by = by
            .map(|by| by.text()?.parse::<Expression>())
            .transpose()
            .map_err(|cause| format!("`by`: {cause}"))?;
        let top = top.map_or(Some(usize::MAX), FieldValue::integer).filter(|top| *top > 0);
        let explore = explore
            .map_or(Ok(0.0), FieldValue::number)
            .ok()
            .filter(|scale| (0.0..=Self::MAX_EXPLORE).contains(scale));
        let seed = match seed {
            Some(seed) => {
                xxhash_rust::xxh3::xxh3_64(seed.id().map_err(|cause| format!("`seed`: {cause}"))?.as_bytes())
            }
            None => RandomState::new().hash_one(()),
        };
        Ok(Self {
            by,
            top: top.ok_or("`top` must be a whole number above 0")?,
            explore: explore.ok_or(format!("`explore` must be a number from 0 to {}", Self::MAX_EXPLORE))?
                as f32,
            seed,
        })
    }
}

impl<'a> ScoringRequest<'a> {
    pub fn parse(body: &'a [u8], route: ScoringRoute, limits: RequestLimits) -> Result<Self, ErrorResponse> {
        let text = simdutf8::basic::from_utf8(body)
            .map_err(|_| ErrorResponse::malformed("the body is not UTF-8"))?;
        let mut scanner = JsonScanner::new(text.strip_prefix('\u{feff}').unwrap_or(text));
        let mut context = None;
        let mut rows = None::<Vec<_>>;
        let (mut explain, mut ranking) = (None, [None; 4]);
        let scanned = scanner.object(|scanner| match &*scanner.name()?.text()? {
            "rows" if rows.is_none() => {
                let rows = rows.insert(Vec::new());
                scanner.list(|scanner| {
                    rows.push(scanner.value()?);
                    if rows.len() > limits.rows { Err(Cause::new()) } else { Ok(()) }
                })
            }
            "context" if context.is_none() => Ok(scanner.value().map(|value| context = Some(value))?),
            "explain" if explain.is_none() => Ok(scanner.value().map(|value| explain = Some(value))?),
            other => match RankingRequest::KEYS.iter().position(|key| *key == other) {
                Some(key) if route == ScoringRoute::Rank && ranking[key].is_none() => {
                    Ok(scanner.value().map(|value| ranking[key] = Some(value))?)
                }
                _ => Err(format!("{} is unknown, or repeated", quoted(other))),
            },
        });
        if rows.as_ref().is_some_and(|rows| rows.len() > limits.rows) {
            return Err(ErrorResponse::too_many_rows(limits));
        }
        let malformed =
            |cause: &str| ErrorResponse::malformed(format!("the body cannot be read: {cause}; {SHAPE}"));
        scanned.and_then(|()| Ok(scanner.end()?)).map_err(|cause| match FieldValue::parse(scanner.text) {
            Ok(_) => malformed(cause.trim_start_matches(NOT_JSON)),
            Err(_) => malformed(&cause),
        })?;
        let context = match context.unwrap_or_default() {
            FieldValue::Missing => "{}",
            FieldValue::Map(object) => object,
            _ => return Err(malformed("the context is not an object")),
        };
        let object = |(at, row)| match row {
            FieldValue::Map(object) => Ok(object),
            _ => Err(ErrorResponse::of_row(at, "it is not an object")),
        };
        let rows = rows.ok_or_else(|| malformed("it has no rows"))?;
        // Each row that is unrolled or crossed with the context decodes that again.
        let most = limits.expanded_bytes();
        if (context.len() - 2).saturating_mul(rows.len()) > most {
            return Err(ErrorResponse::too_large(
                "bytes of context, counted for each row",
                most,
                "--max-body",
            ));
        }
        let explains = match explain.unwrap_or_default() {
            FieldValue::Missing => false,
            FieldValue::Bool(explains) => explains,
            _ => return Err(ErrorResponse::malformed("`explain` must be true or false")),
        };
        let ranking = (route == ScoringRoute::Rank).then(|| RankingRequest::parse(ranking));
        Ok(Self {
            context,
            rows: rows.into_iter().enumerate().map(object).collect::<Result<_, _>>()?,
            explains,
            ranking: ranking.transpose().map_err(ErrorResponse::malformed)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    const LIMITS: RequestLimits = RequestLimits {
        body: 100,
        rows: 3,
        ids: 100,
        requests: 1,
        timeout: Duration::ZERO,
        deadline: Duration::ZERO,
    };

    proptest! {
        #![proptest_config(crate::seeded(3000))]
        #[test]
        fn a_body_is_refused_or_each_of_its_rows_is_an_object(
            pieces in prop::collection::vec(prop::sample::select(&["{}", "{ }", r#"{"é":1}"#, "null", "[", "]", ",", "}"][..]), 1..4),
            context in prop::sample::select(&["{}", "{\n}", r#"{"a":[1]}"#, "null", "7"][..]),
        ) {
            let body = format!(r#"{{"context":{context},"rows":[{}]}}"#, pieces.join(","));
            let sound = context != "7" && pieces.iter().all(|piece| piece.starts_with('{'));
            let request = ScoringRequest::parse(body.as_bytes(), ScoringRoute::Predict, LIMITS);
            prop_assert_eq!(request.is_ok(), sound);
            for request in request.iter() {
                let parse = |object: &str| serde_json::from_str::<serde_json::Map<_, _>>(object).unwrap();
                prop_assert_eq!(parse(request.context).contains_key("a"), context.contains('a'));
                prop_assert_eq!(request.rows.iter().copied().map(parse).collect::<Vec<_>>().len(), pieces.len());
            }
        }
    }
}
