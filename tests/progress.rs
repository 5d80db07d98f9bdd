//! What a long command shows meanwhile. Each is made long by holding back its table until it has shown something.

#![cfg(feature = "cli")]

mod common;

use common::broker::{Process, wait_until};
use common::{Folder, reconcild, run};
use std::fs::File;
use std::io::Write;
use std::process::{Command, Stdio};

const PLANT: &str = "config/waterworks.toml";

fn faulty_table() -> String {
    run(&["simulate", PLANT, "--ticks", "80", "--fault", "FT-201=-20%@30"])
}

#[test]
fn a_long_replay_logs_its_progress_and_alarms_in_plain_lines() {
    let folder = Folder::new();
    let log = || std::fs::read_to_string(folder.path("log")).unwrap();
    let mut command = reconcild();
    command.args(["replay", PLANT, "-"]).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut replay = Process(command.stderr(File::create(folder.path("log")).unwrap()).spawn().unwrap());

    wait_until("it shows its progress", || log().contains("progress: reading\n"));
    replay.0.stdin.take().unwrap().write_all(faulty_table().as_bytes()).unwrap();
    assert!(replay.0.wait().unwrap().success());
    let is_the_alarm =
        |line: &str| line.starts_with("alarm: raised at 2026-") && line.contains("FT-201 reads");
    assert!(log().lines().any(is_the_alarm) && !log().contains('\x1b'), "{}", log());
}

#[test]
fn a_long_check_logs_its_progress() {
    let folder = Folder::new();
    let mut command = reconcild();
    command.args(["check", PLANT, "--at", "-"]).stdin(Stdio::piped()).stdout(Stdio::null());
    let _check = Process(command.stderr(File::create(folder.path("log")).unwrap()).spawn().unwrap());
    wait_until("it shows its progress", || {
        std::fs::read_to_string(folder.path("log")).unwrap().starts_with("progress: ")
    });
}

#[test]
#[ignore = "needs util-linux's script"]
fn a_terminal_gets_one_line_that_is_drawn_again() {
    let folder = Folder::new();
    let pipe = folder.path("pipe");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let line = format!(
        "stty cols 80 rows 24; '{}' replay {PLANT} - < '{}'",
        env!("CARGO_BIN_EXE_reconcild"),
        pipe.display()
    );
    let mut command = Command::new("script");
    command.args(["-qefc", &line, "/dev/null"]).env("TERM", "xterm").stdin(Stdio::piped());
    let mut terminal = Process(command.stdout(File::create(folder.path("shown")).unwrap()).spawn().unwrap());
    let shown = || std::fs::read_to_string(folder.path("shown")).unwrap_or_default();

    let mut table = File::options().write(true).open(&pipe).unwrap();
    wait_until("it redraws its line", || shown().contains("reading") && shown().contains("\x1b[2K"));
    table.write_all(faulty_table().as_bytes()).unwrap();
    drop(table);
    assert!(terminal.0.wait().unwrap().success());
    assert!(!shown().contains("progress:"), "{}", shown());
}
