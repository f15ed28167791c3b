//! Headless Chromium, driven through its debugging pipe, and the reading of what it shows.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use serde_json::{Value, json};

use crate::common::Folder;

/// Only so that a browser that hangs fails its test.
const PATIENCE: Duration = Duration::from_secs(180);
const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
    --disable-background-networking --disable-component-update --disable-dev-shm-usage \
    --remote-debugging-pipe --window-size=1300,900";

/// Any console message, exception, breach of policy or request beyond the page fails the test.
pub struct Browser {
    child: Child,
    messages: Receiver<Value>,
    session: Option<Value>,
    events: Vec<Value>,
    calls: u64,
    /// It shows a page that is not ours, and may complain.
    pub is_lenient: bool,
    home: Folder,
}

impl Browser {
    pub fn new() -> Self {
        let home = Folder::new();
        let is_root = home.path("").metadata().unwrap().uid() == 0;
        // Chromium reads commands from descriptor 3 and answers on 4.
        let mut child = Command::new("sh")
            .args(["-c", "exec chromium \"$@\" 3<&0 4>&1 </dev/null >log 2>&1", "sh"])
            .args(FLAGS.split_whitespace().chain(is_root.then_some("--no-sandbox")))
            .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
            .arg(format!("--user-data-dir={}", home.path("profile").display()))
            .current_dir(home.path(""))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (answers, (sender, messages)) =
            (BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            let mut all = answers.split(0).map_while(|it| serde_json::from_slice(&it.ok()?).ok());
            all.try_for_each(|message| sender.send(message).ok())
        });
        let mut browser = Self {
            child,
            messages,
            session: None,
            events: vec![],
            calls: 0,
            is_lenient: false,
            home,
        };
        let saving = json!({"behavior": "allow", "downloadPath": browser.home.path(""), "eventsEnabled": true});
        browser.call("Browser.setDownloadBehavior", saving);
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let tab = json!({"targetId": tab["targetId"], "flatten": true});
        browser.session = Some(browser.call("Target.attachToTarget", tab)["sessionId"].take());
        for domain in ["Page", "Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    #[track_caller]
    fn receive(&mut self) -> Value {
        let Ok(message) = self.messages.recv_timeout(PATIENCE) else {
            panic!("chromium is silent; scripts/test installs it:\n{}", self.home.read("log"));
        };
        match message["method"].as_str().filter(|_| !self.is_lenient) {
            Some(
                "Runtime.exceptionThrown"
                | "Runtime.consoleAPICalled"
                | "Log.entryAdded"
                | "Page.javascriptDialogOpening",
            ) => panic!("the page complained: {message}"),
            Some("Network.requestWillBeSent") => {
                assert_eq!(message["params"]["type"], "Document", "{message}");
            }
            Some(_) => self.events.push(message.clone()),
            None => {}
        }
        message
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.calls += 1;
        let mut command = json!({"id": self.calls, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        // If it has gone, waiting for the answer says why.
        self.child.stdin.as_ref().unwrap().write_all(format!("{command}\0").as_bytes()).ok();
        loop {
            let mut message = self.receive();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
        }
    }

    #[track_caller]
    fn wait_for(&mut self, is_awaited: impl Fn(&Value) -> bool) {
        while !self.events.drain(..).any(|event| is_awaited(&event)) {
            self.receive();
        }
    }

    #[track_caller]
    pub fn open(&mut self, folder: &Folder, name: &str) {
        self.events.clear();
        let url = format!("file://{}", folder.path(name).display());
        self.call("Page.navigate", json!({"url": url}));
        self.wait_until("document.readyState == 'complete'");
        assert_eq!(self.count("main"), 1);
    }

    #[track_caller]
    pub fn wait_until(&mut self, condition: &str) {
        self.evaluate(&format!(
            "new Promise(function poll(done) {{ {condition} ? done() : setTimeout(poll, 10, done) }})"
        ));
    }

    #[track_caller]
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let request = json!({
            "expression": expression, "returnByValue": true, "awaitPromise": true, "userGesture": true,
        });
        let mut answer = self.call("Runtime.evaluate", request);
        assert!(answer["exceptionDetails"].is_null(), "{expression}: {answer}");
        answer["result"]["value"].take()
    }

    /// `script`, which sees an element as `it`, for each that `selector` finds.
    #[track_caller]
    pub fn each(&mut self, selector: &str, script: &str) -> Vec<Value> {
        let all =
            format!("[...document.querySelectorAll({})].map(it => {script})", json!(selector));
        serde_json::from_value(self.evaluate(&all)).unwrap()
    }

    #[track_caller]
    fn one(&mut self, selector: &str, script: &str) -> Value {
        self.evaluate(&format!("(it => {script})(document.querySelector({}))", json!(selector)))
    }

    pub fn count(&mut self, selector: &str) -> usize {
        self.each(selector, "0").len()
    }

    #[track_caller]
    pub fn text(&mut self, selector: &str) -> String {
        self.one(selector, "it.textContent").as_str().unwrap().to_owned()
    }

    /// Checks that an element's text has each of `phrases`.
    #[track_caller]
    pub fn shows(&mut self, selector: &str, phrases: &[&str]) {
        let text = self.text(selector);
        for phrase in phrases {
            assert!(text.contains(phrase), "no `{phrase}` in {selector}: {text}");
        }
    }

    /// The cells of a table's current page. A figure and its change are parted by ` | `.
    pub fn rows(&mut self, table: &str) -> Vec<Vec<String>> {
        let cells = "[...it.cells].map(cell => \
            [...cell.childNodes].map(node => node.textContent).filter(Boolean).join(' | '))";
        serde_json::from_value(json!(self.each(&format!("{table} tbody tr"), cells))).unwrap()
    }

    /// Clicks, and lets what that queued happen.
    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        self.one(selector, "(it.click(), new Promise(done => setTimeout(done)))");
    }

    #[track_caller]
    pub fn unfold(&mut self, selector: &str) {
        self.one(selector, "new Promise(done => { it.ontoggle = () => done(); it.open = true; })");
    }

    #[track_caller]
    pub fn press_enter_on(&mut self, selector: &str) {
        self.one(selector, "it.focus()");
        let key =
            json!({"type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r"});
        self.call("Input.dispatchKeyEvent", key);
    }

    /// Chooses an option of a list, or types into a box.
    #[track_caller]
    pub fn enter(&mut self, selector: &str, text: &str) {
        let script = format!(
            "{{ it.value = {}; const taken = it.value; \
             for (const kind of ['input', 'change']) it.dispatchEvent(new Event(kind)); return taken; }}",
            json!(text)
        );
        assert_eq!(self.one(selector, &script), text);
    }

    /// Saves a figure with its button, and returns the file's text.
    #[track_caller]
    pub fn save(&mut self, figure: &str) -> String {
        self.click(&format!("#{figure} .save"));
        self.wait_for(|event| {
            event["method"] == "Browser.downloadProgress" && event["params"]["state"] == "completed"
        });
        let name = format!("{figure}.svg");
        let text = self.home.read(&name);
        std::fs::remove_file(self.home.path(&name)).unwrap();
        text
    }

    /// The texts in an SVG file, which must be well-formed XML of nothing but shapes and text.
    #[track_caller]
    pub fn texts_of_svg(&mut self, svg: &str) -> Vec<String> {
        let nodes = self.evaluate(&format!(
            "[...new DOMParser().parseFromString({}, 'image/svg+xml').querySelectorAll('*')]\
             .map(it => [it.namespaceURI, it.tagName, it.textContent])",
            json!(svg)
        ));
        let nodes: Vec<[String; 3]> = serde_json::from_value(nodes).unwrap();
        for [space, tag, text] in &nodes {
            assert_eq!(space, "http://www.w3.org/2000/svg", "{tag}: {text}");
            assert!(["svg", "title", "desc", "rect", "path", "text"].contains(&&tag[..]), "{tag}");
        }
        nodes.into_iter().filter(|[_, tag, _]| tag == "text").map(|[.., text]| text).collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It ends when its pipe closes, and takes its other processes with it.
        drop(self.child.stdin.take());
        while self.messages.recv_timeout(Duration::from_secs(10)).is_ok() {}
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// Checks that `shown`, such as `−1.250 µJ`, `12.5%` or `1,024`, is `exact` to its last digit.
/// Energies are in picojoules and powers in milliwatts.
#[track_caller]
pub fn assert_shows(shown: &str, exact: f64) {
    let plain = shown.replace('−', "-").replace([',', '%'], "");
    let (digits, unit) = plain.split_once(' ').unwrap_or((&plain, ""));
    let size = match unit {
        "" | "pJ" | "mW" | "bits" => 1.0,
        "nJ" | "W" => 1e3,
        "µJ" => 1e6,
        "mJ" => 1e9,
        _ => panic!("`{shown}` has an unknown unit"),
    };
    let decimals = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let error = digits.parse::<f64>().expect(shown) - exact / size;
    assert!(error.abs() <= 0.5001 / 10f64.powi(decimals as i32), "`{shown}` is not {exact}");
}
