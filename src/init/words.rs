//! What the names of files, fields and values usually mean.

use crate::event::Stream;

/// The words of `clickTime`, `click_time` or `clk.06.txt`, in lower case.
pub fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut after_lower) = (String::new(), false);
    for c in name.chars() {
        spaced.extend((c.is_uppercase() && after_lower).then_some(' '));
        spaced.extend(if c.is_alphabetic() { c } else { ' ' }.to_lowercase());
        after_lower = c.is_lowercase();
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

/// Whether the name has one of these words, which are separated by spaces, or its plural.
pub fn has(name: &str, any: &str) -> bool {
    words(name).iter().any(|word| is(word, any))
}

fn is(word: &str, any: &str) -> bool {
    any.split_whitespace().any(|known| known == word || word.strip_suffix('s') == Some(known))
}

const KINDS: [&str; 3] = [
    "exposure exposed expose expo impression imp impr view viewed pageview pv show shown display served",
    "click clicked clk tap tapped",
    "conversion converted convert conv cv order ordered purchase purchased buy bought like liked sale checkout \
     install transaction booking signup pay payment",
];

/// The kind of event that a name speaks of: the last, if it has several, as in `post_click_conversions`.
pub fn stream(name: &str) -> Option<Stream> {
    Stream::ALL.into_iter().rfind(|stream| has(name, KINDS[*stream as usize]))
}

/// The kind of event that a field is the label of, as `is_click` is, and `click_count` is not.
pub fn label(name: &str) -> Option<Stream> {
    let mut words = words(name);
    words.retain(|word| !is(word, "is has was did label flag y"));
    if let [word] = &words[..] { stream(word).filter(|stream| *stream != Stream::Exposure) } else { None }
}

/// A field's name for a message.
pub fn shown(name: &str) -> String {
    format!("`{}`", name.escape_debug())
}
