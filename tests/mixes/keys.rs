//! Every key of the plant file must be in the random plants, unless it has no bearing on the figures.

use crate::PLANTS;
use crate::features::Features;
use crate::file::PlantFile;
use serde_json::Value;
use std::collections::BTreeSet;
use toml_edit::{DocumentMut, Item};

/// These say where the plant file's pieces are, or where and when readings come from. A key stands for all that is
/// inside it too.
const NO_BEARING: [&str; 11] = [
    "include",
    "equipment_from",
    "sources",
    "timing.jitter",
    "timing.lateness",
    "sensors.topic",
    "sensors.source",
    "sensors.id",
    "signals.topic",
    "signals.source",
    "signals.id",
];

/// The schemas that a value must meet one of, or that its items or its freely named entries must meet.
fn alternatives(schema: &Value) -> impl Iterator<Item = &Value> {
    schema["anyOf"].as_array().into_iter().flatten().chain(schema.get("items"))
}

/// Adds the paths of a schema's keys, such as `sensors.sigma.floor`. Names that users choose are left out.
fn add_allowed(schema: &Value, path: &str, paths: &mut BTreeSet<String>) {
    for (key, inner) in schema["properties"].as_object().into_iter().flatten() {
        paths.insert(format!("{path}{key}"));
        add_allowed(inner, &format!("{path}{key}."), paths);
    }
    for inner in alternatives(schema).chain(schema.get("additionalProperties")) {
        add_allowed(inner, path, paths);
    }
}

/// Adds the paths of those that an `item` of a file uses.
fn add_used(schema: &Value, item: &Item, path: &str, paths: &mut BTreeSet<String>) {
    for (key, inner) in item.as_table_like().into_iter().flat_map(|table| table.iter()) {
        if let Some(schema) = schema["properties"].get(key) {
            paths.insert(format!("{path}{key}"));
            add_used(schema, inner, &format!("{path}{key}."), paths);
        } else if let Some(schema) = schema.get("additionalProperties") {
            add_used(schema, inner, path, paths);
        }
    }
    for value in item.as_array().into_iter().flatten() {
        add_used(&schema["items"], &Item::Value(value.clone()), path, paths);
    }
    for schema in schema["anyOf"].as_array().into_iter().flatten() {
        add_used(schema, item, path, paths);
    }
}

#[test]
fn the_random_plants_use_every_key_of_the_schema_that_bears_on_the_figures() {
    let schema: Value = serde_json::from_str(include_str!("../../docs/plant.schema.json")).unwrap();
    let (mut allowed, mut used) = (BTreeSet::new(), BTreeSet::new());
    add_allowed(&schema, "", &mut allowed);
    for seed in 0..PLANTS {
        let file: DocumentMut = PlantFile::new(&Features::draw(seed)).text().parse().unwrap();
        add_used(&schema, file.as_item(), "", &mut used);
    }
    assert!(NO_BEARING.iter().all(|key| allowed.contains(*key)), "a listed key has left the schema");
    let has_bearing =
        |path: &&String| NO_BEARING.iter().all(|key| *path != key && !path.starts_with(&format!("{key}.")));
    let unused: Vec<&String> = allowed.difference(&used).filter(has_bearing).collect();
    assert!(
        unused.is_empty(),
        "add these to tests/mixes/file.rs, and what they mean to truth.rs: {unused:?}"
    );
}
