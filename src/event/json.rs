//! Picks the wanted fields out of a JSON event, and checks the rest without building it.
//!
//! A general parser would round long numbers and allocate for every field. This one borrows each value's
//! text. It also takes the `NaN` and `Infinity` that Python writes. A property test holds it to serde_json.

use super::value::Value;
use super::{Cause, DEEPEST_NESTING};

/// What was expected, and at which byte.
pub struct Syntax(&'static str, usize);

impl From<Syntax> for Cause {
    fn from(Syntax(expected, at): Syntax) -> Self {
        format!("it is not valid JSON: expected {expected} at byte {}", at + 1)
    }
}

pub struct Scanner<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0, depth: 0 }
    }

    /// The value that is all of `text`.
    pub fn whole(text: &'a str) -> Result<Value<'a>, Syntax> {
        let mut scanner = Self::new(text);
        let value = scanner.value()?;
        scanner.end().map(|()| value)
    }

    pub fn end(&mut self) -> Result<(), Syntax> {
        self.skip_space();
        if self.at == self.text.len() { Ok(()) } else { self.expected("the end of the event") }
    }

    fn expected<T>(&self, what: &'static str) -> Result<T, Syntax> {
        Err(Syntax(what, self.at))
    }

    #[inline]
    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    #[inline]
    fn peek(&self) -> u8 {
        self.text.as_bytes().get(self.at).copied().unwrap_or(0)
    }

    #[inline]
    fn skip_space(&mut self) {
        while matches!(self.peek(), b' ' | b'\t' | b'\n' | b'\r') {
            self.at += 1;
        }
    }

    #[inline]
    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == byte;
        self.at += usize::from(found);
        found
    }

    #[inline]
    fn eat_text(&mut self, text: &str) -> bool {
        let found = self.rest().starts_with(text.as_bytes());
        self.at += if found { text.len() } else { 0 };
        found
    }

    #[inline]
    pub fn value(&mut self) -> Result<Value<'a>, Syntax> {
        self.skip_space();
        match self.peek() {
            b'"' => self.string(),
            b'0'..=b'9' => self.number(),
            _ => self.rare_value(),
        }
    }

    fn rare_value(&mut self) -> Result<Value<'a>, Syntax> {
        let start = self.at;
        match self.peek() {
            b'[' => self
                .list(|scanner| scanner.value().map(drop))
                .map(|()| Value::List(&self.text[start..self.at])),
            b'{' => {
                self.object(|scanner| scanner.name().and_then(|_| scanner.value()).map(drop))?;
                Ok(Value::Map(&self.text[start..self.at]))
            }
            _ if self.eat_text("null") => Ok(Value::Missing),
            _ if self.eat_text("true") => Ok(Value::Bool(true)),
            _ if self.eat_text("false") => Ok(Value::Bool(false)),
            _ if ["NaN", "Infinity", "-Infinity"].iter().any(|word| self.eat_text(word)) => {
                Ok(Value::Number(&self.text[start..self.at]))
            }
            b'-' => self.number(),
            _ => self.expected("a value"),
        }
    }

    /// A value and its text.
    pub fn raw_value(&mut self) -> Result<(Value<'a>, &'a str), Syntax> {
        self.skip_space();
        let start = self.at;
        self.value().map(|value| (value, &self.text[start..self.at]))
    }

    #[inline]
    fn digits(&mut self) -> Result<(), Syntax> {
        let count = self.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count > 0 { Ok(()) } else { self.expected("a digit") }
    }

    #[inline]
    fn number(&mut self) -> Result<Value<'a>, Syntax> {
        let start = self.at;
        self.eat(b'-');
        if !self.eat(b'0') {
            self.digits()?;
        }
        if self.eat(b'.') {
            self.digits()?;
        }
        if self.eat(b'e') || self.eat(b'E') {
            let _signed = self.eat(b'+') || self.eat(b'-');
            self.digits()?;
        }
        Ok(Value::Number(&self.text[start..self.at]))
    }

    #[inline]
    fn string(&mut self) -> Result<Value<'a>, Syntax> {
        let start = self.at;
        let mut escaped = false;
        self.at += 1;
        loop {
            self.at += self.rest().iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | ..0x20)).count();
            if self.eat(b'"') {
                let (quoted, inner) = (start..self.at, start + 1..self.at - 1);
                return Ok(if escaped {
                    Value::Escaped(&self.text[quoted])
                } else {
                    Value::Text(&self.text[inner])
                });
            }
            escaped = true;
            self.at += match self.rest() {
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', hex @ ..]
                    if hex.get(..4).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit)) =>
                {
                    6
                }
                [b'\\', ..] => return self.expected("a known escape"),
                _ => return self.expected("a closing quote"),
            };
        }
    }

    /// A member's name and the colon after it.
    pub fn name(&mut self) -> Result<Value<'a>, Syntax> {
        let name = if self.peek() == b'"' {
            self.string()?
        } else {
            return self.expected("a name in double quotes");
        };
        self.skip_space();
        if self.eat(b':') { Ok(name) } else { self.expected("a colon") }
    }

    /// Calls `item` at the start of each element, which it must consume.
    pub fn list<E: From<Syntax>>(&mut self, item: impl FnMut(&mut Self) -> Result<(), E>) -> Result<(), E> {
        self.sequence(*b"[]", "a list", item)
    }

    /// Calls `member` at the start of each member, which it must consume.
    pub fn object<E: From<Syntax>>(
        &mut self,
        member: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        self.sequence(*b"{}", "an object", member)
    }

    #[inline]
    fn sequence<E: From<Syntax>>(
        &mut self,
        [open, close]: [u8; 2],
        what: &'static str,
        mut each: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        self.skip_space();
        if !self.eat(open) {
            return Ok(self.expected(what)?);
        }
        self.depth += 1;
        if self.depth > DEEPEST_NESTING {
            return Ok(self.expected("no more than 64 levels of nesting")?);
        }
        self.skip_space();
        let mut more = !self.eat(close);
        while more {
            self.skip_space();
            each(self)?;
            self.skip_space();
            more = self.eat(b',');
            if !more && !self.eat(close) {
                return Ok(self.expected("a comma or a closing bracket")?);
            }
        }
        self.depth -= 1;
        Ok(())
    }
}

/// What to do with a member of a known name.
#[derive(Clone, Default)]
struct Member {
    /// Its name and colon, as they were last written.
    written: String,
    /// The fields that it is.
    fields: Vec<usize>,
    /// Picks the fields that lie inside it.
    inner: Option<Picker>,
}

/// Finds fields by path. `a.b` is the member `a.b`, or the member `b` of `a`.
#[derive(Clone)]
pub struct Picker {
    wanted: Vec<(String, usize)>,
    /// The members of the last event, in order. The next one nearly always has the same.
    members: Vec<Member>,
}

impl Picker {
    pub fn new(paths: impl IntoIterator<Item = String>) -> Self {
        Self { wanted: paths.into_iter().zip(0..).collect(), members: Vec::new() }
    }

    /// Sets `values[i]` for each path `i` that the event has.
    pub fn pick<'a>(&mut self, event: &'a str, values: &mut [Value<'a>]) -> Result<(), Cause> {
        let mut scanner = Scanner::new(event);
        let mut place = 0;
        scanner.object(|scanner| {
            if !self.members.get(place).is_some_and(|member| scanner.eat_text(&member.written)) {
                self.learn(place, scanner)?;
            }
            let member = &mut self.members[place];
            place += 1;
            let value = scanner.value()?;
            member.fields.iter().for_each(|field| values[*field] = value);
            match (&mut member.inner, value) {
                (Some(inner), Value::Map(object)) => inner.pick(object, values),
                _ => Ok(()),
            }
        })?;
        Ok(scanner.end()?)
    }

    /// Reads a name that was not expected at `place`, and makes it the expected one.
    #[cold]
    fn learn(&mut self, place: usize, scanner: &mut Scanner<'_>) -> Result<(), Cause> {
        const REMEMBERED: usize = 256;
        let start = scanner.at;
        let name = scanner.name()?.text()?;
        let written = &scanner.text[start..scanner.at];
        if let Some(later) =
            self.members.iter().skip(place).take(REMEMBERED).position(|member| member.written == written)
        {
            self.members.swap(place, place + later);
            return Ok(());
        }
        let fields = self.wanted.iter().filter(|(path, _)| *path == name).map(|(_, field)| *field).collect();
        let below = |(path, field): &(String, usize)| {
            Some((path.strip_prefix(&*name)?.strip_prefix('.')?.to_owned(), *field))
        };
        let wanted: Vec<_> = self.wanted.iter().filter_map(below).collect();
        let inner = (!wanted.is_empty()).then(|| Self { wanted, members: Vec::new() });
        self.members.truncate(place + REMEMBERED);
        self.members.insert(place, Member { written: written.to_owned(), fields, inner });
        Ok(())
    }
}
