//! The control socket's messages: a line of JSON each way, and then the connection ends.
//!
//! During an upgrade a new command talks to an old balancer. So both sides ignore fields that
//! they do not know, and a field that is added needs a default.

use serde::{Deserialize, Serialize};

use super::connections::GroupBy;
use super::events;
use crate::daemon::handle::Which;
use crate::proxy::Filter;

pub const MAX_REQUEST_BYTES: usize = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    Status,
    Which(Which),
    Reload,
    Upgrade,
    Drain(Member),
    Enable(Member),
    /// Checks it at once. The answer is the pools in which it has checks.
    Check(Member),
    Events(events::Query),
    Connections {
        filter: Filter,
    },
    Groups {
        filter: Filter,
        by: GroupBy,
    },
    Close {
        filter: Filter,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    /// Left out, it means every pool that has the upstream.
    pub pool: Option<String>,
    pub upstream: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reply<T> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// What the operator should know of a request that succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// Reads one request line. The error is for the operator.
pub fn decode(line: &[u8]) -> Result<Request, String> {
    if line.len() > MAX_REQUEST_BYTES {
        return Err("the request is over the limit of 1 MiB".into());
    }
    serde_json::from_slice(line).map_err(|error| {
        let version = env!("CARGO_PKG_VERSION");
        format!("the running balancer ({version}) does not understand the request: {error}")
    })
}

pub(super) fn encode(message: &impl Serialize) -> Vec<u8> {
    // Only a map with keys that are not text could fail, and no message has one.
    let mut line = serde_json::to_vec(message).unwrap_or_default();
    line.push(b'\n');
    line
}

pub(super) fn encode_reply<T: Serialize>(outcome: Result<T, impl ToString>) -> Vec<u8> {
    encode_with_warning(outcome, None)
}

pub(super) fn encode_with_warning<T: Serialize>(
    outcome: Result<T, impl ToString>,
    warning: Option<String>,
) -> Vec<u8> {
    let error = outcome.as_ref().err().map(ToString::to_string);
    let result = outcome.ok();
    encode(&Reply {
        result,
        error,
        warning,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn unknown_fields_are_ignored() {
        let request = decode(br#"{"command":"upgrade","later":[1]}"#);
        assert!(matches!(request, Ok(Request::Upgrade)));
        let reply: Reply<u8> = serde_json::from_str(r#"{"result":1,"later":2}"#).unwrap();
        assert_eq!((reply.result, reply.error), (Some(1), None));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_request_is_one_line_that_no_prefix_stands_for(upstream in "(?s).{0,20}") {
            let line = encode(&Request::Drain(Member { pool: None, upstream: upstream.clone() }));
            prop_assert_eq!(line.iter().position(|&byte| byte == b'\n'), Some(line.len() - 1));
            prop_assert!(matches!(decode(&line), Ok(Request::Drain(m)) if m.upstream == upstream));
            for end in 0..line.len() - 1 {
                prop_assert!(decode(&line[..end]).is_err());
            }
        }
    }
}
