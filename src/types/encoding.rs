//! The encoding of a text file. `encoding_rs` reads the byte-order mark, and `chardetng` guesses the code page.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// The encoding that a byte-order mark names. Neither crate knows UTF-16 without one, whose first characters have zero bytes.
pub fn unicode_encoding(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => Encoding::for_bom(start).map(|(encoding, _)| encoding),
    }
}

/// The code page of a text that starts with these bytes, unless it is UTF-8.
///
/// One damaged line is enough for `chardetng` to rule out UTF-8, which would garble every other line. So it is asked only if most
/// of the whole lines that are not ASCII are not UTF-8 either.
pub fn guess_code_page(start: &[u8]) -> Option<&'static Encoding> {
    let is_json = start.trim_ascii_start().starts_with(b"{\"");
    let is_whole = |line: &&[u8]| {
        let is_binary = line.iter().any(|byte| matches!(byte, 0..=8 | 14..=25));
        !is_binary && (!is_json || line.starts_with(b"{"))
    };
    // The last line may be cut off inside a character.
    let is_utf8 = |line: &&[u8]| !str::from_utf8(line).is_err_and(|error| error.error_len().is_some());
    let lines = start.split(|byte| matches!(byte, b'\n' | b'\r')).filter(|line| !line.is_ascii());
    let (valid, invalid): (Vec<_>, Vec<_>) = lines.filter(is_whole).partition(is_utf8);
    if invalid.len() <= valid.len() {
        return None;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&invalid[..invalid.len().min(1000)].join(&b'\n'), false);
    Some(detector.guess(None, Utf8Detection::Deny))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf16_is_known_with_its_mark_and_without() {
        for text in ["\u{feff}ts,item", "ts,item"] {
            let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            assert_eq!([unicode_encoding(&little), unicode_encoding(&big)], [Some(UTF_16LE), Some(UTF_16BE)]);
        }
        assert_eq!(unicode_encoding(b"ts,item"), None);
    }

    #[test]
    fn a_damaged_line_does_not_make_utf8_a_code_page() {
        assert_eq!(guess_code_page(b"item\ncaf\xc3\xa9\nth\xc3\xa9\ncr\xe8me\n"), None);
        assert_eq!(guess_code_page(b"{\"item\":1}\n\xff\xfe caf\xe9\n"), None);
        assert_eq!(
            guess_code_page(b"item\ncaf\xe9 cr\xe8me\nth\xe9 glac\xe9\n"),
            Some(encoding_rs::WINDOWS_1252)
        );
    }
}
