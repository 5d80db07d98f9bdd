//! Names as a list in a sentence.

/// A list in a sentence has at most this many names, and one of an alarm's causes fewer. The fields have them all.
const NAMED_AT_MOST: usize = 12;
const CAUSES_NAMED: usize = 4;

/// "A, B and C"
pub fn listed(names: &[impl AsRef<str>]) -> String {
    joined(names, "and", NAMED_AT_MOST)
}

/// "A, B, C, D or 5 more"
pub(super) fn first_few(names: &[impl AsRef<str>], word: &str) -> String {
    joined(names, word, CAUSES_NAMED)
}

fn joined(names: &[impl AsRef<str>], word: &str, most: usize) -> String {
    let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    match &names[..] {
        _ if names.len() > most + 1 => {
            format!("{} {word} {} more", names[..most].join(", "), names.len() - most)
        }
        [first @ .., last] if !first.is_empty() => format!("{} {word} {last}", first.join(", ")),
        _ => names.concat(),
    }
}
