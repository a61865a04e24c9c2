//! What each path answers.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use serde_json::json;
use tokio::sync::Mutex;

use super::access::{self, Denial};
use super::history::History;
use crate::admin::{Report, metrics, page, protocol};
use crate::daemon::handle::{Handle, Which};
use crate::daemon::key_warning::key_warning;
use crate::daemon::status::Phase;

type Response = hyper::Response<Full<Bytes>>;

const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

/// No client is tried on more upstreams than this.
const ORDER_DEPTH: usize = 16;

pub struct Routes {
    handle: Handle,
    history: Arc<History>,
    /// Costly answers are made one at a time, so that a flood of requests takes one thread at
    /// most, and one place in the control task's queue.
    turn: Arc<Mutex<()>>,
}

impl Routes {
    pub fn new(handle: Handle, history: Arc<History>) -> Self {
        let turn = Arc::default();
        Self {
            handle,
            history,
            turn,
        }
    }

    pub async fn answer(&self, request: &Parts) -> Response {
        if let Err(denial) = access::check(request, &self.handle.http_access()) {
            return deny(denial);
        }
        if !matches!(request.method, Method::GET | Method::HEAD) {
            let mut response = say(
                StatusCode::METHOD_NOT_ALLOWED,
                "this interface is read-only",
            );
            let allowed = HeaderValue::from_static("GET, HEAD");
            response.headers_mut().insert(header::ALLOW, allowed);
            return response;
        }
        let query = request.uri.query().unwrap_or_default();
        match request.uri.path() {
            "/status.json" => self.report(JSON, protocol::encode).await,
            "/metrics" => self.report(METRICS, |r| metrics::render(&r.status)).await,
            "/which" => self.which(query).await,
            "/history.json" => {
                let after = parameter(query, "after").and_then(|time| time.parse().ok());
                let samples = self.history.after(after.unwrap_or_default());
                respond(StatusCode::OK, JSON, protocol::encode(&samples))
            }
            "/healthz" => match self.phase().await {
                Ok(_) => say(StatusCode::OK, "ok"),
                Err(reason) => unavailable(&reason),
            },
            "/readyz" => match self.phase().await {
                Ok(Phase::Running) => say(StatusCode::OK, "ready"),
                Ok(Phase::Starting) => unavailable("starting"),
                Ok(Phase::Draining) => unavailable("draining"),
                Err(reason) => unavailable(&reason),
            },
            path => match page::file(path) {
                Some(file) => respond(StatusCode::OK, file.media_type, file.content),
                None => say(
                    StatusCode::NOT_FOUND,
                    "not found; there are /, /status.json, /metrics, /healthz, /readyz and /which",
                ),
            },
        }
    }

    async fn phase(&self) -> Result<Phase, String> {
        match tokio::time::timeout(HEALTH_TIMEOUT, self.handle.phase()).await {
            Ok(answer) => answer.map_err(|declined| declined.0),
            Err(_) => Err("a worker or the control task does not respond".into()),
        }
    }

    async fn report(&self, kind: &'static str, render: fn(&Report) -> Vec<u8>) -> Response {
        let turn = self.turn.clone().lock_owned().await;
        let report = match Report::gather(&self.handle).await {
            Ok(report) => report,
            Err(declined) => return unavailable(&declined.0),
        };
        let rendering = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            render(&report)
        });
        match rendering.await {
            Ok(body) => respond(StatusCode::OK, kind, body),
            Err(error) => unavailable(&error.to_string()),
        }
    }

    async fn which(&self, query: &str) -> Response {
        let (status, body) = match self.place(query).await {
            Ok(placement) => (StatusCode::OK, placement),
            Err(reason) => (StatusCode::BAD_REQUEST, json!({ "error": reason })),
        };
        respond(status, JSON, protocol::encode(&body))
    }

    async fn place(&self, query: &str) -> Result<serde_json::Value, String> {
        let key = parameter(query, "key").ok_or("no key: ask for /which?pool=POOL&key=KEY")?;
        let which = Which {
            pool: parameter(query, "pool"),
            keys: vec![key.clone()],
            down: Vec::new(),
            depth: ORDER_DEPTH,
        };
        let _turn = self.turn.lock().await;
        let mut placements = self.handle.which(which).await.map_err(|error| error.0)?;
        let order = placements.orders.pop().unwrap_or_default();
        let (pool, upstream) = (placements.pool, order.first());
        let mut answer = json!({ "pool": pool, "key": key, "upstream": upstream, "order": order });
        if let Some(warning) = key_warning(&key) {
            answer["warning"] = warning.into();
        }
        Ok(answer)
    }
}

fn parameter(query: &str, wanted: &str) -> Option<String> {
    form_urlencoded::parse(query.as_bytes())
        .find(|(name, value)| name == wanted && !value.trim().is_empty())
        .map(|(_, value)| value.trim().to_owned())
}

fn deny(denial: Denial) -> Response {
    match denial {
        Denial::UnknownHost => say(
            StatusCode::MISDIRECTED_REQUEST,
            "this host name is not in admin.hosts; add it there, or use the IP address",
        ),
        Denial::Password => {
            let text = "log in with any user name, and the password in admin.password_file";
            let mut response = say(StatusCode::UNAUTHORIZED, text);
            let challenge = HeaderValue::from_static(r#"Basic realm="ringlb", charset="UTF-8""#);
            let headers = response.headers_mut();
            headers.insert(header::WWW_AUTHENTICATE, challenge);
            response
        }
    }
}

fn unavailable(reason: &str) -> Response {
    say(StatusCode::SERVICE_UNAVAILABLE, reason)
}

fn say(status: StatusCode, text: &str) -> Response {
    respond(status, TEXT, format!("{text}\n"))
}

fn respond(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
    ] {
        let value = HeaderValue::from_static(value);
        response.headers_mut().insert(name, value);
    }
    response
}
