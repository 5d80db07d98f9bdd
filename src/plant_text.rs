//! The pieces of a plant file, as `init`, `import` and `identify` write them.

/// A name for a column that is safe in expressions, and unlike any that `taken` has.
pub fn plain_name(column: &str, taken: &[String]) -> String {
    let words = column.split(['(', '[']).next().unwrap_or(column).split(|c: char| !c.is_alphanumeric());
    let name = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_");
    let name = if name.starts_with(char::is_alphabetic) { name } else { format!("v{name}") };
    let numbered = (taken.len()..).map(|number| format!("{name}_{number}"));
    std::iter::once(name.clone()).chain(numbered).find(|candidate| !taken.contains(candidate)).unwrap_or(name)
}

/// As a TOML string on one line.
pub fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f")
}

pub fn key(name: &str) -> String {
    let is_bare =
        !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-'));
    if is_bare { name.into() } else { string(name) }
}

/// `name = { keys }`, with any remark after it.
pub fn entry(name: &str, keys: &[String], remark: &str) -> String {
    let keys = if keys.is_empty() { "{}".into() } else { format!("{{ {} }}", keys.join(", ")) };
    format!("{} = {keys}{}{remark}\n", key(name), if remark.is_empty() { "" } else { " # " })
}

/// The sections that have anything in them.
pub fn sections(all: &[(&str, &str)]) -> String {
    all.iter()
        .filter(|(_, lines)| !lines.is_empty())
        .map(|(name, lines)| format!("\n[{name}]\n{lines}"))
        .collect()
}
