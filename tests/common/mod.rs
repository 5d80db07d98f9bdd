//! What the tests of the binary share.

#![allow(dead_code, reason = "each test file uses a part")]

pub mod broker;
pub mod browser;

use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::Command;

pub fn reconcild() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_reconcild"));
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command
}

/// The output of a command that must succeed.
#[track_caller]
pub fn run(arguments: &[&str]) -> String {
    let output = reconcild().args(arguments).output().unwrap();
    assert!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The complaint of a command that must fail.
#[track_caller]
pub fn refused(arguments: &[&str]) -> String {
    let output = reconcild().args(arguments).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{arguments:?}");
    String::from_utf8(output.stderr).unwrap()
}

pub fn replay(plant: &str, data: &str) -> Vec<Value> {
    run(&["replay", plant, data, "--format", "jsonl"])
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

pub fn of_type<'a>(messages: &'a [Value], kind: &str) -> Vec<&'a Value> {
    messages.iter().filter(|message| message["type"] == kind).collect()
}

/// A file of the reference data, which is kept beside the checkout.
pub fn shared(path: &str) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared").join(path);
    assert!(path.exists(), "{} is missing", path.display());
    path.display().to_string()
}

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name).display().to_string()
    }
}
