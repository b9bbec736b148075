//! The values that expressions compute with.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;
use unicode_segmentation::UnicodeSegmentation;

use crate::types::{Cause, DecimalConvention, FieldValue, JsonScanner, ValueDialect};

/// A field is text until an operator needs a number, so that a CSV cell and a JSON value give the same result. NaN and the empty
/// text are missing.
#[derive(Clone, Debug, PartialEq)]
pub enum ExpressionValue<'a> {
    Number(f64),
    Text(Cow<'a, str>),
}

impl<'a> ExpressionValue<'a> {
    pub const MISSING: Self = Self::Number(f64::NAN);

    /// A field as an expression takes it. A list is its JSON, and a number has a decimal point whatever the `dialect`.
    pub fn spell(field: FieldValue<'a>, dialect: ValueDialect<'_>) -> Cow<'a, str> {
        if matches!(field, FieldValue::Number("NaN")) {
            return "".into();
        }
        let text = field.text().unwrap_or_else(|_| field.json());
        let is_in_dialect = dialect.decimals != DecimalConvention::Plain
            && matches!(field, FieldValue::Text(_))
            && text.contains([',', '.']);
        let plain = is_in_dialect.then(|| dialect.decimals.normalize(text.trim()).map(Cow::into_owned).ok());
        plain.flatten().map_or(text, Cow::Owned)
    }

    pub fn is_missing(&self) -> bool {
        match self {
            Self::Number(number) => number.is_nan(),
            Self::Text(text) => text.trim().is_empty(),
        }
    }

    #[inline]
    pub fn number(&self) -> Result<f64, Cause> {
        match self {
            Self::Number(number) => Ok(*number),
            Self::Text(text) => DecimalConvention::Plain.read(text.trim()),
        }
    }

    pub fn into_text(self) -> Cow<'a, str> {
        match self {
            Self::Number(number) if number.is_nan() => "".into(),
            // Adding zero makes −0 and 0 one value.
            Self::Number(number) => (number + 0.0).to_string().into(),
            Self::Text(text) => text,
        }
    }
}

/// The items of a text that is a JSON list.
pub(super) fn list_items(text: &str) -> Option<Vec<String>> {
    let list = Some(text.trim()).filter(|text| text.starts_with('['))?;
    let mut items = Vec::new();
    let each = |scanner: &mut JsonScanner<'_>| {
        items.push(scanner.value()?.text().unwrap_or_default().into_owned());
        Ok::<_, Cause>(())
    };
    JsonScanner::parse_all(list).ok()?;
    JsonScanner::new(list).list(each).ok().map(|()| items)
}

/// The words of a text, or of the items of a JSON list, by Unicode's rules and in lower case.
pub fn words(text: &str) -> Vec<String> {
    let mut text =
        list_items(text).map_or_else(|| text.to_lowercase(), |items| items.join(" ").to_lowercase());
    if !text.is_ascii() {
        // Keyboards differ in the apostrophe that they type.
        text = text.nfc().map(|c| if c == '’' { '\'' } else { c }).collect();
    }
    text.unicode_words().map(str::to_owned).collect()
}
