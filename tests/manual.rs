//! The manual's examples give the output that it shows, and its links lead somewhere.

#![cfg(feature = "cli")]

mod common;

use common::Folder;
use std::path::{Path, PathBuf};
use std::process::Command;

fn pages() -> Vec<PathBuf> {
    let files = std::fs::read_dir("docs").unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|end| end == "md")).chain(["README.md".into()]).collect()
}

struct Block<'a> {
    language: &'a str,
    text: &'a str,
    /// Whether no prose stands between it and the block before.
    follows_directly: bool,
}

fn blocks(page: &str) -> Vec<Block<'_>> {
    let pieces: Vec<&str> = page.split("```").collect();
    let mut blocks = Vec::new();
    for pair in pieces.chunks_exact(2) {
        let (language, text) = pair[1].split_once('\n').unwrap();
        blocks.push(Block { language, text, follows_directly: pair[0].trim().is_empty() });
    }
    blocks
}

/// All that a script prints, but for the lines that need a build or a broker. None if it has nothing for us to run.
fn output_of(script: &str, folder: &Folder) -> Option<String> {
    let is_offline =
        |line: &&str| !["cargo ", "--broker", "reconcild demo"].iter().any(|word| line.contains(word));
    let lines: Vec<&str> = script.lines().filter(is_offline).collect();
    if !lines.iter().any(|line| line.starts_with("reconcild ")) {
        return None;
    }
    let binaries = Path::new(env!("CARGO_BIN_EXE_reconcild")).parent().unwrap();
    let output = Command::new("sh")
        .args(["-ec", &format!("exec 2>&1\n{}", lines.join("\n"))])
        .env("PATH", format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap()))
        .current_dir(folder.path(""))
        .output()
        .unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{script}{text}");
    // A slow machine also shows these.
    let is_progress = |line: &str| line.starts_with("progress: ") || line.starts_with("alarm: ");
    Some(text.lines().filter(|line| !is_progress(line)).collect::<Vec<_>>().join("\n"))
}

/// Spacing does not count, and … stands for anything.
fn shows(output: &str, expected: &str) -> bool {
    let [output, expected] = [output, expected].map(|text| text.split_whitespace().collect::<String>());
    let mut pieces = expected.split('…');
    pieces.try_fold(output.as_str(), |rest, piece| Some(rest.split_once(piece)?.1)).is_some()
}

/// A `toml` block that starts with a file's name is saved. A block straight after a script is that script's output.
#[test]
fn every_example_gives_the_output_that_is_shown() {
    let (mut compared, mut wrong) = (0, String::new());
    for path in pages() {
        let (page, folder) = (std::fs::read_to_string(&path).unwrap(), Folder::new());
        for name in ["config", "docs"] {
            std::os::unix::fs::symlink(std::fs::canonicalize(name).unwrap(), folder.path(name)).unwrap();
        }
        let mut last_output: Option<String> = None;
        for block in blocks(&page) {
            let title = block.text.lines().next().and_then(|line| line.strip_prefix("# "));
            match (block.language, last_output.take()) {
                ("toml", _) => {
                    if let Some(name) = title.filter(|name| name.ends_with(".toml")) {
                        folder.write(name, block.text);
                    }
                }
                ("sh", _) => last_output = output_of(block.text, &folder),
                (_, Some(output)) if block.follows_directly => {
                    compared += 1;
                    if !shows(&output, block.text) {
                        wrong +=
                            &format!("{} shows\n{}but it gives\n{output}\n\n", path.display(), block.text);
                    }
                }
                _ => {}
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
    assert!(compared >= 12, "only {compared} outputs were compared");
}

fn anchor(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|&letter| letter.is_alphanumeric() || letter == '-' || letter == '_').collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for path in pages() {
        let page = std::fs::read_to_string(&path).unwrap();
        for link in page.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{}: {link}", path.display());
            if !wanted.is_empty() {
                let text = std::fs::read_to_string(target).unwrap();
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                assert!(headings.any(|heading| anchor(heading) == wanted), "{}: {link}", path.display());
            }
        }
    }
}
