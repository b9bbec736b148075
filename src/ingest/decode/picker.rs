//! Picks the wanted fields out of a JSON event.

use smallvec::SmallVec;

use crate::types::{Cause, FieldValue, JsonScanner};

/// A member that the picker has seen before, and the fields that it gives.
#[derive(Clone, Default)]
struct KnownMember {
    /// The member's name and colon, as they were last written.
    written: String,
    /// The first sixteen bytes of `written` as a number, and a mask for its length, so that one comparison
    /// matches it.
    prefix: (u128, u128),
    /// The indexes of the fields whose value this member is.
    fields: SmallVec<[usize; 2]>,
    /// The picker for the fields that lie inside the member.
    inner: Option<FieldPicker>,
}

impl KnownMember {
    /// Skips the member's name and colon if they come next, and says whether they did.
    #[inline(always)]
    fn is_next(&self, scanner: &mut JsonScanner<'_>) -> bool {
        match scanner.rest().first_chunk() {
            Some(next) if self.written.len() <= 16 => {
                let found = u128::from_le_bytes(*next) & self.prefix.1 == self.prefix.0;
                scanner.at += if found { self.written.len() } else { 0 };
                found
            }
            _ => scanner.eat_text(&self.written),
        }
    }
}

/// Finds fields by path. `a.b` is the member `a.b`, or the [child](FieldValue::for_each_child) `b` of `a`.
#[derive(Clone)]
pub struct FieldPicker {
    wanted: Vec<(String, usize)>,
    /// The members of the last event, in order. The next event nearly always has the same, which makes
    /// matching fast.
    members: Vec<KnownMember>,
}

impl FieldPicker {
    pub fn new(paths: impl IntoIterator<Item = String>) -> Self {
        Self { wanted: paths.into_iter().zip(0..).collect(), members: Vec::new() }
    }

    /// Sets `values[i]` for each path `i` that the event has. Returns whether it has a null or NaN anywhere.
    pub fn pick<'a>(&mut self, event: &'a str, values: &mut [FieldValue<'a>]) -> Result<bool, Cause> {
        let mut scanner = JsonScanner::new(event);
        let mut index = 0;
        scanner.object(|scanner| {
            if !self.members.get(index).is_some_and(|member| member.is_next(scanner)) {
                self.learn(index, scanner)?;
            }
            let member = &mut self.members[index];
            index += 1;
            let value = scanner.value()?;
            member.fields.iter().for_each(|field| values[*field] = value);
            match (&mut member.inner, value) {
                (Some(inner), FieldValue::Map(object)) => inner.pick(object, values).map(drop),
                (Some(inner), FieldValue::List(_)) => {
                    inner.pick_in_list(value, values);
                    Ok(())
                }
                _ => Ok(()),
            }
        })?;
        scanner.end()?;
        Ok(scanner.saw_missing)
    }

    #[inline(never)]
    fn pick_in_list<'a>(&self, list: FieldValue<'a>, values: &mut [FieldValue<'a>]) {
        list.for_each_child(|name, child| {
            for (path, field) in &self.wanted {
                values[*field] = child.reached_by(name, path).unwrap_or(values[*field]);
            }
        });
    }

    /// Reads a name that was not expected at `index`, and makes it the expected one.
    #[cold]
    fn learn(&mut self, index: usize, scanner: &mut JsonScanner<'_>) -> Result<(), Cause> {
        const REMEMBERED: usize = 256;
        let start = scanner.at;
        let name = scanner.name()?.text()?;
        let written = &scanner.text[start..scanner.at];
        if let Some(later) =
            self.members.iter().skip(index).take(REMEMBERED).position(|member| member.written == written)
        {
            self.members.swap(index, index + later);
            return Ok(());
        }
        let fields = self.wanted.iter().filter(|(path, _)| *path == name).map(|(_, field)| *field).collect();
        let below = |(path, field): &(String, usize)| {
            Some((path.strip_prefix(&*name)?.strip_prefix('.')?.to_owned(), *field))
        };
        let wanted: Vec<_> = self.wanted.iter().filter_map(below).collect();
        let inner = (!wanted.is_empty()).then(|| Self { wanted, members: Vec::new() });
        self.members.truncate(index + REMEMBERED);
        let prefix = written
            .bytes()
            .take(16)
            .rfold((0, 0), |(bytes, mask), byte| (bytes << 8 | u128::from(byte), mask << 8 | 0xff));
        self.members.insert(index, KnownMember { written: written.to_owned(), prefix, fields, inner });
        Ok(())
    }
}
