//! Headless Chromium, driven over the DevTools protocol on a pair of pipes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic \
    --no-first-run --no-proxy-server --disable-background-networking \
    --disable-component-update --disable-sync --disable-dev-shm-usage";

pub struct Browser {
    child: Child,
    messages: Receiver<Value>,
    session: Option<Value>,
    calls: u64,
    /// Uncaught exceptions, dialogs, and anything that the security policy blocked.
    pub faults: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = tempfile::tempdir().unwrap();
        // Chromium reads descriptor 3 and writes descriptor 4.
        let script = r#"exec chromium "$@" 3<&0 4>&1 >/dev/null 2>&1"#;
        let mut command = tool("sh", ["-c", script, "sh"]).into_command();
        command.args(FLAGS.split(' '));
        command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        // It does not start as root otherwise.
        command.args(
            rustix::process::geteuid()
                .is_root()
                .then_some("--no-sandbox"),
        );
        let mut child = command::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));

        let (sender, messages) = mpsc::channel();
        let output = BufReader::new(child.stdout.take().unwrap());
        std::thread::spawn(move || {
            let mut frames = output.split(0).map_while(Result::ok);
            frames.try_for_each(|frame| sender.send(serde_json::from_slice(&frame).unwrap()))
        });
        let mut browser = Self {
            child,
            messages,
            session: None,
            calls: 0,
            faults: Vec::new(),
            _profile: profile,
        };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": target["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        for domain in ["Runtime", "Log", "Page"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    #[track_caller]
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let parameters = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", parameters)["result"]["value"].take()
    }

    /// Waits until the first element that matches is visible and shows `text`.
    #[track_caller]
    pub fn expect_text(&mut self, selector: &str, text: &str) {
        let element = format!("document.querySelector({})", json!(selector));
        let expression = format!("{element}?.checkVisibility() ? {element}.textContent : ''");
        let mut shown = Value::Null;
        let found = poll(PATIENCE, || {
            shown = self.evaluate(&expression);
            shown.as_str()?.contains(text).then_some(())
        });
        assert!(
            found.is_some(),
            "{selector} shows {shown}, not {text:?}; {:?}",
            self.faults
        );
    }

    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        let click = "dispatchEvent(new MouseEvent('click', { bubbles: true, cancelable: true }))";
        let clicked = self.evaluate(&format!(
            "document.querySelector({}).{click}",
            json!(selector)
        ));
        assert!(clicked.is_boolean(), "nothing matches {selector}");
    }

    pub fn resize(&mut self, width: u32) {
        let screen =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", screen);
    }

    pub fn type_into(&mut self, selector: &str, text: &str) {
        let field = format!("document.querySelector({})", json!(selector));
        self.evaluate(&format!("{field}.focus(); {field}.select()"));
        self.call("Input.insertText", json!({ "text": text }));
    }

    #[track_caller]
    fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.calls += 1;
        let mut call = json!({ "id": self.calls, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        let input = self.child.stdin.as_mut().unwrap();
        input
            .write_all(format!("{call}\0").as_bytes())
            .expect("is chromium installed?");
        loop {
            let mut message = self
                .messages
                .recv_timeout(3 * PATIENCE)
                .expect("no answer from chromium");
            if message["id"] == self.calls {
                return message["result"].take();
            }
            let event = message["method"].as_str().unwrap_or_default();
            if matches!(
                event,
                "Runtime.exceptionThrown" | "Page.javascriptDialogOpening"
            ) || message["params"]["entry"]["source"] == "security"
            {
                self.faults.push(message);
            }
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It closes, children and all, when its pipe does.
        drop(self.child.stdin.take());
        poll(PATIENCE, || self.child.try_wait().ok().flatten());
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
