//! MQTT topic filters.

/// A shared subscription's filter without its group.
pub fn unshared(filter: &str) -> &str {
    let shared = filter.strip_prefix("$share/").and_then(|rest| Some(rest.split_once('/')?.1));
    shared.or(filter.strip_prefix("$queue/")).unwrap_or(filter)
}

/// Whether a filter covers a topic, or all that another filter does.
pub fn covers(filter: &str, topic: &str) -> bool {
    let (filter, topic) = (unshared(filter), unshared(topic));
    if topic.starts_with('$') && !filter.starts_with('$') {
        return false;
    }
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        match (wanted, levels.next()) {
            ("#", _) => return true,
            ("+", Some(level)) if level != "#" => {}
            (wanted, level) if Some(wanted) == level => {}
            _ => return false,
        }
    }
    levels.next().is_none()
}

/// The narrowest filter that covers both, if some topic matches both.
fn union(a: &str, b: &str) -> Option<String> {
    if a.starts_with('$') != b.starts_with('$') {
        return None;
    }
    let (mut a, mut b, mut levels) = (a.split('/'), b.split('/'), Vec::new());
    loop {
        match (a.next(), b.next()) {
            (None, None) => break,
            (Some("#"), _) | (_, Some("#")) => break levels.push("#"),
            (Some("+"), Some(_)) | (Some(_), Some("+")) => levels.push("+"),
            (Some(own), Some(other)) if own == other => levels.push(own),
            _ => return None,
        }
    }
    Some(levels.join("/"))
}

/// Filters that cover the same topics and more, and of which no two match one topic: a broker may deliver a
/// message once for each. Shared ones are never widened, as that would take messages from others.
pub fn merged(filters: &[String]) -> Vec<String> {
    let is_wide = |filter: &&String| filter.contains(['+', '#']) && unshared(filter) == *filter;
    let mut wide = Vec::<String>::new();
    for mut filter in filters.iter().filter(is_wide).cloned() {
        while let Some((place, both)) =
            wide.iter().enumerate().find_map(|(place, own)| Some((place, union(own, &filter)?)))
        {
            wide.swap_remove(place);
            filter = both;
        }
        wide.push(filter);
    }
    let rest =
        filters.iter().filter(|filter| !is_wide(filter) && !wide.iter().any(|wide| covers(wide, filter)));
    let shared: Vec<&String> = filters.iter().filter(|filter| unshared(filter) != *filter).collect();
    let rest = rest
        .filter(|&filter| unshared(filter) != filter || !shared.iter().any(|shared| covers(shared, filter)));
    let mut all: Vec<String> = rest.chain(&wide).cloned().collect();
    all.sort_unstable();
    all
}
