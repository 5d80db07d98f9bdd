use super::*;

fn parse(text: &str) -> Result<Model, String> {
    Model::parse(&Source::new("plant.toml", text)).map_err(|error| error.to_string())
}

#[test]
fn a_file_without_a_plant_is_refused() {
    assert!(parse("").unwrap_err().contains("plant.toml"));
}
