//! Each of the plant file's size limits is refused, under caps on memory and processor time.

#![cfg(feature = "cli")]

mod common;

use common::Folder;

fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|number| line(number) + "\n").collect()
}

#[test]
fn each_size_limit_is_refused_within_a_gigabyte() {
    let meter = |k: usize| format!("sensors.X{k} = {{ measures = 'x', sigma = 1 }}");
    let cases = [
        ("#".repeat(65 << 20), "at most 64 MB"),
        (lines(200_001, |k| format!("variables.v{k} = {{}}")), "at most 200000 variables"),
        (lines(200_001, meter), "at most 200000 sensors"),
        (lines(2_001, |k| format!("variables.v{k}.drift = 1")), "the limit is 2000"),
        ("equations.e = 'x = prev(x, 1001)'".into(), "1000"),
        ("variables.y.lag = 1001".into(), "1000"),
        ("window.length = 10001".into(), "10000"),
        (
            lines(1_001, meter)
                + &lines(1_000, |k| format!("[[correlations]]\nsensors = ['X{k}', 'X{}']\nr = 0.1", k + 1)),
            "at most 1000 sensors in one correlated group",
        ),
        (format!("equations.e = 'x = {}1{}'", "(".repeat(101), ")".repeat(101)), "100"),
        ("constants.c = 1e101".into(), "1e100"),
        (lines(9_000, meter), "too densely linked"),
    ];
    let folder = Folder::new();
    for (rest, cause) in cases {
        let plant = folder.write("p.toml", format!("name = 'p'\nperiod = '1s'\nvariables.x = {{}}\nsensors.X = {{ measures = 'x', sigma = 1 }}\n{rest}\n"));
        let capped = "ulimit -t 120; ulimit -v 1000000; exec \"$0\" check --quiet \"$1\"";
        let output = std::process::Command::new("sh")
            .args(["-c", capped, env!("CARGO_BIN_EXE_reconcild"), &plant])
            .output()
            .unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && complaint.contains(cause) && complaint.contains("p.toml"),
            "{cause}: {complaint}"
        );
    }
}
