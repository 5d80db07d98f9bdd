//! Headless Chromium, driven through ChromeDriver's WebDriver protocol on loopback.

use super::Folder;
use super::broker::{Process, free_port, wait_until};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

pub const DESK: u32 = 1280;
pub const PHONE: u32 = 390;
const HEIGHT: u32 = 800;

/// Its time zone is Tokyo's, nine hours ahead of UTC.
pub struct Browser {
    port: u16,
    session: String,
    /// What the page saves goes here.
    pub downloads: Folder,
    _driver: Process,
}

/// A place in the window, in pixels.
#[derive(Clone, Copy)]
pub struct Point {
    pub x: i64,
    pub y: i64,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let (port, downloads) = (free_port(), Folder::new());
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={port}")).env("TZ", "Asia/Tokyo").stdout(Stdio::null());
        let driver = Process(command.spawn().expect("chromedriver"));
        wait_until("chromedriver listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());

        let mut flags =
            vec!["--headless", "--disable-gpu", "--disable-background-networking", "--lang=en-US"];
        let is_root = std::fs::metadata(downloads.path("")).unwrap().uid() == 0;
        if is_root {
            flags.push("--no-sandbox");
        }
        let options = json!({ "args": flags, "prefs": { "download.default_directory": downloads.path("") } });
        let wanted = json!({ "goog:chromeOptions": options, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let created =
            request(port, "POST", "/session", &json!({ "capabilities": { "alwaysMatch": wanted } }));
        let session = created["sessionId"].as_str().unwrap_or_else(|| panic!("{created}")).into();
        let browser = Self { port, session, downloads, _driver: driver };
        browser.set_width(DESK);
        browser.go_to(url);
        browser
    }

    #[track_caller]
    fn command(&self, path: &str, body: Value) -> Value {
        let answer = request(self.port, "POST", &format!("/session/{}/{path}", self.session), &body);
        assert!(answer.get("error").is_none(), "{path} {body}: {}", answer["message"]);
        answer
    }

    /// A command of the Chrome DevTools Protocol.
    fn devtools(&self, name: &str, parameters: Value) -> Value {
        self.command("goog/cdp/execute", json!({ "cmd": name, "params": parameters }))
    }

    pub fn go_to(&self, url: &str) {
        self.command("url", json!({ "url": url }));
        self.wait_for("document.getElementById('link').textContent !== ''");
    }

    pub fn set_width(&self, width: u32) {
        let metrics = json!({ "width": width, "height": HEIGHT, "deviceScaleFactor": 1, "mobile": false });
        self.devtools("Emulation.setDeviceMetricsOverride", metrics);
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn value(&self, expression: &str) -> Value {
        self.command("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    #[track_caller]
    pub fn wait_for(&self, condition: &str) {
        wait_until(condition, || self.value(&format!("Boolean({condition})")) == true);
    }

    /// Until the live page has been drawn twice more.
    pub fn wait_for_redraws(&self) {
        let shown = self.value("drawings.shown");
        self.wait_for(&format!("drawings.shown >= {shown} + 2"));
    }

    /// The visible text of all that a CSS selector matches, with plain spaces.
    #[track_caller]
    pub fn text(&self, selector: &str) -> String {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let text =
            self.value(&format!("{all}.map((found) => found.innerText ?? found.textContent).join('\\n')"));
        text.as_str().unwrap().replace(['\u{a0}', '\u{202f}'], " ")
    }

    #[track_caller]
    pub fn wait_for_text(&self, selector: &str, part: &str) {
        wait_until(&format!("{selector} says {part:?}"), || self.text(selector).contains(part));
    }

    /// The cells of the row that starts with `key`, in a section's table.
    #[track_caller]
    pub fn row(&self, section: &str, key: &str) -> Vec<String> {
        let cells = self.text(&format!("{section} tr[data-key={}] td", json!(key)));
        assert!(!cells.is_empty(), "no row {key} in {}", self.text(section));
        cells.split('\n').map(String::from).collect()
    }

    #[track_caller]
    fn element(&self, selector: &str) -> String {
        self.wait_for(&format!("document.querySelector({})", json!(selector)));
        let found = self.command("element", json!({ "using": "css selector", "value": selector }));
        found.as_object().unwrap().values().next().unwrap().as_str().unwrap().into()
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        let element = self.element(selector);
        self.value(&format!(
            "document.querySelector({}).scrollIntoView({{block: 'center'}})",
            json!(selector)
        ));
        self.command(&format!("element/{element}/click"), json!({}));
    }

    #[track_caller]
    pub fn type_into(&self, selector: &str, text: &str) {
        self.command(&format!("element/{}/value", self.element(selector)), json!({ "text": text }));
    }

    /// Scrolls an element into sight, and gives the point that is this share of the way across it.
    pub fn point_in(&self, selector: &str, share: f64) -> Point {
        let element = format!("document.querySelector({})", json!(selector));
        self.wait_for(&element);
        self.value(&format!("{element}.scrollIntoView({{block: 'center'}})"));
        let area = self.value(&format!("{element}.getBoundingClientRect()"));
        let figure = |name: &str| area[name].as_f64().unwrap();
        Point {
            x: (figure("x") + share * figure("width")) as i64,
            y: (figure("y") + figure("height") / 2.0) as i64,
        }
    }

    pub fn point_at(&self, point: Point) {
        self.use_mouse(json!([move_to(point)]));
    }

    pub fn drag(&self, from: Point, to: Point) {
        let [down, up] = ["pointerDown", "pointerUp"].map(|kind| json!({ "type": kind, "button": 0 }));
        self.use_mouse(json!([move_to(from), down, move_to(to), up]));
    }

    fn use_mouse(&self, actions: Value) {
        self.command(
            "actions",
            json!({ "actions": [{ "type": "pointer", "id": "mouse", "actions": actions }] }),
        );
    }

    /// Lays the page out as it is printed, on the width of A4 within the margins.
    pub fn lay_out_for_print(&self) {
        self.devtools("Emulation.setEmulatedMedia", json!({ "media": "print" }));
        self.set_width(703);
    }

    /// How many sheets of A4 the page takes.
    pub fn printed_pages(&self) -> usize {
        let paper = json!({ "paperWidth": 8.27, "paperHeight": 11.69, "transferMode": "ReturnAsStream" });
        let stream = self.devtools("Page.printToPDF", paper)["stream"].clone();
        let pdf = self.devtools("IO.read", json!({ "handle": stream, "size": 1 << 26 }))["data"].clone();
        let count = format!("atob({pdf}).match(/\\/Type\\s*\\/Page\\b/g).length");
        self.value(&count).as_u64().unwrap() as usize
    }
}

impl Drop for Browser {
    /// No test passes if the page's script has failed.
    fn drop(&mut self) {
        let session = format!("/session/{}", self.session);
        let log = request(self.port, "POST", &format!("{session}/se/log"), &json!({ "type": "browser" }));
        request(self.port, "DELETE", &session, &json!({}));
        let errors: Vec<&Value> =
            log.as_array().into_iter().flatten().filter(|line| line["source"] != "network").collect();
        assert!(std::thread::panicking() || errors.is_empty(), "{errors:?}");
    }
}

fn move_to(Point { x, y }: Point) -> Value {
    json!({ "type": "pointerMove", "x": x, "y": y, "duration": 50 })
}

fn request(port: u16, method: &str, path: &str, body: &Value) -> Value {
    let (mut stream, body) = (TcpStream::connect(("127.0.0.1", port)).unwrap(), body.to_string());
    let length = body.len();
    write!(
        stream,
        "{method} {path} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nContent-Length: {length}\r\n\r\n{body}"
    )
    .unwrap();
    let mut reader = BufReader::new(stream);
    let mut length = 0;
    for line in reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()) {
        if let Some(figure) = line.to_lowercase().strip_prefix("content-length:") {
            length = figure.trim().parse().unwrap();
        }
    }
    let mut answer = vec![0; length];
    reader.read_exact(&mut answer).unwrap();
    serde_json::from_slice::<Value>(&answer).unwrap()["value"].take()
}
