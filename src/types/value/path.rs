//! What a dotted path reaches: the members of an object, the entries of a list of keys and values, and the items of any
//! other list by their index.

use std::borrow::Cow;

use super::FieldValue;
use super::json::{JsonScanner, JsonSyntaxError};

/// What an entry may call its key.
const KEY_NAMES: [&str; 3] = ["key", "name", "k"];

/// The names under which Avro's JSON encoding writes the value of a union.
const TYPE_NAMES: [&str; 6] = ["string", "int", "long", "float", "double", "boolean"];

impl<'a> FieldValue<'a> {
    /// Calls `each` with the name and the value of everything that is one step of a path inside this value.
    pub fn for_each_child(self, mut each: impl FnMut(&str, Self)) {
        // Lists and objects were validated when they were found.
        let _: Result<(), JsonSyntaxError> = match self {
            Self::Map(json) => JsonScanner::new(json).object(|scanner| {
                let name = scanner.name()?.text().unwrap_or_default();
                scanner.value().map(|value| each(&name, value))
            }),
            Self::List(json) => {
                let mut index = 0;
                JsonScanner::new(json).list(|scanner| {
                    let item = scanner.value()?;
                    match item.entry() {
                        Some((key, value)) => each(&key, value),
                        None => each(itoa::Buffer::new().format(index), item),
                    }
                    index += 1;
                    Ok(())
                })
            }
            _ => Ok(()),
        };
    }

    /// The value at a path inside this one. Of two values with the same path, the later counts.
    pub fn at(self, path: &str) -> Self {
        let mut found = Self::Missing;
        self.for_each_child(|name, child| found = child.reached_by(name, path).unwrap_or(found));
        found
    }

    /// What `path` reaches in this value, which is called `name`. It is `None` if the path leads elsewhere.
    pub fn reached_by(self, name: &str, path: &str) -> Option<Self> {
        match path.strip_prefix(name)? {
            "" => Some(self),
            rest => Some(self.at(rest.strip_prefix('.')?)).filter(|inner| *inner != Self::Missing),
        }
    }

    /// The key and the value of an object like `{"key": "city", "value": {"string_value": "Oslo"}}`.
    pub fn entry(self) -> Option<(Cow<'a, str>, Self)> {
        let Self::Map(_) = self else { return None };
        let (mut key, mut value, mut has_others) = (None, None, false);
        self.for_each_child(|name, member| match () {
            () if KEY_NAMES.iter().any(|known| name.eq_ignore_ascii_case(known)) => key = member.id().ok(),
            () if names_value(name) || name == "v" => {
                value = value.filter(|earlier| *earlier != Self::Missing).or(Some(member.untyped()))
            }
            () => has_others |= !name.eq_ignore_ascii_case("type"),
        });
        key.zip(value).filter(|_| !has_others)
    }

    /// The one value that an object like `{"string_value": null, "int_value": 7}` holds. Any other value stays as it is.
    fn untyped(self) -> Self {
        let Self::Map(_) = self else { return self };
        let (mut held, mut is_typed) = (Self::Missing, true);
        self.for_each_child(|name, member| {
            if (names_value(name) && name.len() > "value".len()) || TYPE_NAMES.contains(&name) {
                is_typed &= held == Self::Missing || member == Self::Missing;
                held = if held == Self::Missing { member } else { held };
            } else {
                // GA4 notes beside the value of a user's property when it was set.
                is_typed &= name == "set_timestamp_micros";
            }
        });
        if is_typed { held } else { self }
    }
}

/// Whether a name is like `value`, `string_value` or `intValue`.
fn names_value(name: &str) -> bool {
    name.as_bytes().last_chunk::<5>().is_some_and(|ending| ending.eq_ignore_ascii_case(b"value"))
}
