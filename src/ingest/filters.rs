//! MQTT topic filters.

use std::collections::BTreeMap;

/// Filters are widened only within this many levels.
const MOST_LEVELS: usize = 16;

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
            (Some(level), Some(other)) if level == other => levels.push(level),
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
            wide.iter().enumerate().find_map(|(place, wider)| Some((place, union(wider, &filter)?)))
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

/// The `merged` filters. Beyond the `most`, those that differ in one level are joined by a wildcard there, and failing
/// that, those that begin alike. The first level always stays, so there may still be more.
pub fn widened(filters: &[String], most: usize) -> Vec<String> {
    let mut filters = merged(filters);
    while filters.len() > most {
        let deepest =
            filters.iter().map(|filter| filter.split('/').count()).max().unwrap_or(0).min(MOST_LEVELS);
        let best_with = |wildcard: &str| {
            let trials = (1..deepest).rev().map(|level| joined(&filters, level, wildcard));
            trials.filter(|fewer| fewer.len() < filters.len()).min_by_key(|fewer| fewer.len().max(most))
        };
        let Some(fewer) = best_with("+").or_else(|| best_with("#")) else { break };
        filters = merged(&fewer);
    }
    filters
}

/// With a wildcard at this level, wherever that makes one of several.
fn joined(filters: &[String], level: usize, wildcard: &str) -> Vec<String> {
    let mut groups = BTreeMap::<String, Vec<&String>>::new();
    for filter in filters {
        let mut levels: Vec<&str> = filter.split('/').collect();
        if !filter.starts_with('$') && levels.get(level).is_some_and(|&name| name != "#") {
            levels[level] = wildcard;
            if wildcard == "#" {
                levels.truncate(level + 1);
            }
        }
        groups.entry(levels.join("/")).or_default().push(filter);
    }
    let one =
        |(wide, members): (String, Vec<&String>)| if let [only] = members[..] { only.clone() } else { wide };
    groups.into_iter().map(one).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_filters_become_few_that_cover_them_all() {
        let sixty = |topic: fn(usize) -> String| (0..60).map(topic).collect::<Vec<_>>();
        let plain = sixty(|k| format!("site/area{}/FT{k}/pv", k % 2));
        assert_eq!(widened(&plain, 60).len(), 60);
        assert_eq!(widened(&plain, 50), ["site/area0/+/pv", "site/area1/+/pv"]);
        assert_eq!(widened(&sixty(|k| format!("site/unit{k}/FT{k}")), 50), ["site/#"]);
        assert_eq!(widened(&sixty(|k| format!("$share/g/FT{k}")), 50).len(), 60);
    }
}
