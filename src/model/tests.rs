use super::*;

const HEAD: &str = "name = 'p'\nperiod = '10s'\n";
const SENSOR: &str = "[sensors]\nS = { measures = 'x', sigma = 1 }\n";

fn parse(body: &str) -> Result<Model, String> {
    Model::parse(&Source::new("plant.toml", &format!("{HEAD}{body}"))).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_refused(body: &str, line: usize, words: &[&str]) {
    let error = parse(body).expect_err("the file was accepted");
    assert!(error.starts_with(&format!("plant.toml:{line}:")), "{error}");
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
}

#[test]
fn unknown_keys_and_names_get_the_nearest_match() {
    assert_refused("[sensor]\n", 3, &["`sensor`", "`sensors`"]);
    assert_refused("[variables]\nx = { drfit = 1 }\n", 4, &["`drfit`", "`drift`"]);
    assert_refused(
        "[variables]\nflow = {}\n[sensors]\nS = { measures = '2 * flwo', sigma = 1 }",
        6,
        &["`flwo`", "`flow`"],
    );
    assert_refused(
        "[streams]\nx = { to = 'tank' }\n[nodes]\ntnak = { sigma = 1 }\n",
        6,
        &["`tnak`", "`tank`"],
    );
}

#[test]
fn sigmas_must_be_positive() {
    for sigma in ["0", "-1", "nan", "{ percent = 0, floor = 1 }"] {
        assert_refused(
            &format!("[variables]\nx = {{}}\n[sensors]\nS = {{ measures = 'x', sigma = {sigma} }}"),
            6,
            &[],
        );
    }
}

#[test]
fn matrices_must_fit_and_covariances_must_be_possible() {
    let block = "[state_space]\nstates = ['x', 'y']\n";
    assert_refused(&format!("{block}a = [[1, 0]]\n{SENSOR}"), 5, &["`a`", "2"]);
    assert_refused(
        &format!("{block}a = [[1, 0], [0, 1]]\nq = [[1, 2], [2, 1]]\n{SENSOR}"),
        6,
        &["semidefinite"],
    );
}

#[test]
fn deep_expressions_are_refused_before_the_stack_runs_out() {
    let deep = format!("{}x{}", "(".repeat(100_000), ")".repeat(100_000));
    assert_refused(&format!("[variables]\nx = {{}}\n[equations]\ne = '{deep} = 0'\n{SENSOR}"), 6, &["deep"]);
}

#[test]
fn a_tank_balance_counts_in_the_flows_time_unit() {
    let model = parse(&format!(
        "[streams]\nq = {{ to = 'T' }}\n[variables]\nx = {{}}\n[nodes]\nT = {{ holds = '2 * x', per = '1min' }}\n{SENSOR}"
    ));
    let terms = [Term::new(0, 0, 1.0), Term::new(1, 0, -12.0), Term::new(1, 1, 12.0)];
    assert_eq!(model.unwrap().equations[0].form.terms, terms);
}

#[test]
fn operators_bind_as_in_arithmetic() {
    let model = parse(&format!(
        "[variables]\nx = {{}}\n[equations]\ne = '-2^2 * x / 8 - 1 - 1 = 2^3^2 * der(x)'\n{SENSOR}"
    ));
    let form = &model.unwrap().equations[0].form;
    assert_eq!(
        (form.constant, &form.terms[..]),
        (-2.0, &[Term::new(0, 0, -51.7), Term::new(0, 1, 51.2)][..])
    );
}

#[test]
fn a_continuous_lag_is_sampled_exactly() {
    let block =
        "[state_space]\ncontinuous = true\nstates = ['x']\ninputs = ['u']\na = [[-0.3]]\nb = [[0.6]]\n";
    let model = parse(&format!("{block}{SENSOR}")).unwrap();
    let decay = (-3.0f64).exp();
    let terms = &model.equations[0].form.terms;
    for (term, expected) in terms.iter().zip([1.0, -decay, -2.0 * (1.0 - decay)]) {
        assert!((term.coefficient / terms[0].coefficient - expected).abs() < 1e-14);
    }
}

#[test]
fn damaged_plant_files_are_read_or_refused_but_never_panic() {
    let (mut dice, mut refused) = (crate::estimate::tests::plants::Dice::new(1), 0);
    for text in [include_str!("../../config/exchanger.toml"), include_str!("../../config/unknown-input.toml")]
    {
        for _ in 0..2000 {
            refused += usize::from(
                crate::engine::load_text("p.toml", &String::from_utf8_lossy(&dice.damaged(text.as_bytes())))
                    .is_err(),
            );
        }
    }
    assert!((1000..3900).contains(&refused));
}
