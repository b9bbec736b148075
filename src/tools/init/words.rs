//! What the names of files, fields and values usually mean.

use crate::types::Stream;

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

/// The words for users. [`ITEMS`] has those for what is shown, and [`PER_EVENT`] those for ids that occur only
/// once.
pub const USERS: &str = "user uid customer visitor member account";
pub const ITEMS: &str = "item product sku result ad video article listing";
pub const PER_EVENT: &str = "request req event trace uuid guid impression bid auction";

/// Whether two names have a meaningful word in common, like `items` and `product_id`.
pub fn alike(one: &str, other: &str) -> bool {
    let stems = |name: &str| {
        let stem = |word: String| {
            if is(&word, ITEMS) { "item".into() } else { word.trim_end_matches('s').to_owned() }
        };
        words(name).into_iter().map(stem).filter(|stem| stem != "id").collect::<Vec<_>>()
    };
    stems(one).iter().any(|stem| stems(other).contains(stem))
}

/// Whether a field says where in a list an item was shown.
pub fn is_position(name: &str) -> bool {
    let last = words(name).pop().unwrap_or_default();
    is(&last, "position pos rank slot") || (is(&last, "index idx") && has(name, "list item result slot"))
}

/// The stream that a name suggests. If it suggests several, as `post_click_conversions` does, that is the
/// last.
pub fn stream(name: &str) -> Option<Stream> {
    Stream::ALL.into_iter().rfind(|stream| has(name, synonyms(*stream)))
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

/// The words that logs use for the events of a stream.
fn synonyms(stream: Stream) -> &'static str {
    match stream {
        Stream::Exposure => {
            "exposure exposed expose expo impression imp impr view viewed pageview pv show shown display served"
        }
        Stream::Click => "click clicked clk tap tapped select selected",
        Stream::Conversion => {
            "conversion converted convert conv cv order ordered purchase purchased buy bought like liked sale checkout \
             install transaction booking signup pay payment"
        }
    }
}
