//! What the names of files, fields and values usually mean.

use crate::ingest::INDEX;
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

/// The words for users.
pub const USERS: &str = "user uid customer visitor member account client anonymous userid";
/// The words for what is shown.
pub const ITEMS: &str = "item product sku result ad video article listing hit object doc document itemid";
/// The words for ids that belong to one request.
pub const PER_EVENT: &str = "request req event trace uuid guid impression bid auction query ranking";
pub const TEXTS: &str = "title headline description text query caption";
/// The words for what the old ranker or an experiment has logged of itself.
pub const OF_THE_RANKER: &str = "propensity pscore experiment arm treatment abtest ab";
pub const IDS: &str = "id code type category cat zip key sku uid";
pub const QUANTITIES: &str = "price cost count cnt num duration age amount score rate ratio ms second day length size \
                              total weight distance budget discount quantity qty revenue";
/// The words for kinds of event that undo a step, or only lead to one.
pub const NOT_DONE: &str = "refund refunded cancel canceled cancelled returned remove removed fail failed start started \
                            begin info step updated shipped delivered";
/// The words for files that are kept out of training.
pub const HELD_OUT: &str = "test valid validation val dev holdout eval";

/// The words that put a field before the exposure, as in `revenue_last_30d`.
pub const HISTORY: &str = "last past prev previous prior recent recently history hist historical lifetime avg average \
                           mean d day week month year user customer";

/// The last part of a dotted path that is a name and no index.
pub fn own_name(path: &str) -> &str {
    path.rsplit('.').find(|part| part.contains(char::is_alphabetic)).unwrap_or(path)
}

/// Whether a field is named like the id of one of these `things`, as `item`, `itemId` and `product.sku` are.
pub fn is_id_of(name: &str, things: &str) -> bool {
    let own = own_name(name);
    (has(name, things) && has(own, "id sku token userid itemid"))
        || (has(own, things) && words(own).len() == 1)
}

/// Whether a list is named like the items of a page or of an order.
pub fn is_item_list(path: &str) -> bool {
    let own = own_name(path);
    (has(own, ITEMS) || has(own, "line shown slate impression recommendation rec")) && !has(own, HISTORY)
}

/// Whether two names have a meaningful word in common, like `items` and `product_id`.
pub fn alike(one: &str, other: &str) -> bool {
    let stems = |name: &str| {
        let stem = |word: String| {
            let known = [(ITEMS, "item"), (USERS, "user")].into_iter().find(|(any, _)| is(&word, any));
            known.map_or(word.trim_end_matches('s'), |(_, stem)| stem).to_owned()
        };
        let own = if words(own_name(name)) == ["id"] { name } else { own_name(name) };
        words(own).into_iter().map(stem).filter(|stem| stem != "id").collect::<Vec<_>>()
    };
    stems(one).iter().any(|stem| stems(other).contains(stem))
}

/// Whether a field says where in a list an item was shown.
pub fn is_position(name: &str) -> bool {
    let last = words(name).pop().unwrap_or_default();
    is(&last, "position pos rank slot")
        || name == INDEX
        || (is(&last, "index idx") && has(name, "list item result slot"))
}

/// The stream that a name suggests. If it suggests several, as `post_click_conversions` does, that is the
/// last.
pub fn stream(name: &str) -> Option<Stream> {
    Stream::ALL.into_iter().rfind(|stream| has(name, synonyms(*stream)))
}

/// The stream that the name of a kind of event suggests, and its rank among such names. Of the kinds in one log, those
/// of the lowest rank are meant: `view_item_list` before `view_item`, and `purchase` before `add_to_cart`.
pub fn event_kind(name: &str) -> Option<(Stream, u8)> {
    const NOT_ITEMS: &str =
        "page pageview screen promotion promo button link banner filter sort menu cart checkout order";
    const VIEWS: &str = "view viewed pageview pv";
    let (has, aside) = (|any| has(name, any), u8::from(has(name, NOT_ITEMS)));
    Some(match () {
        () if has(NOT_DONE) => return None,
        () if has("conversion converted convert conv cv") => (Stream::Conversion, 0),
        () if has(synonyms(Stream::Click)) => (Stream::Click, aside),
        () if has(VIEWS) && has("list result feed recommendation") => (Stream::Exposure, 0),
        () if has(VIEWS) => (Stream::Exposure, 1 + aside),
        () if has(synonyms(Stream::Exposure)) || has("ranking") => (Stream::Exposure, 2 * aside),
        () if has("order ordered purchase purchased buy bought transaction") => (Stream::Conversion, 0),
        () if has("checkout like liked cart addtocart") && !has("completed") => (Stream::Conversion, 2),
        () if has(synonyms(Stream::Conversion)) || has("subscribe subscribed paid") => {
            (Stream::Conversion, 1)
        }
        () => return None,
    })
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
