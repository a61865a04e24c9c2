//! What the demo suggests trying.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use super::http;
use crate::admin::client::Client;
use crate::admin::protocol::Request;
use crate::cli::Global;
use crate::config::{Config, Retry};
use crate::daemon::status::{Phase, Status};
use crate::logging::printable;

pub(super) struct Guide {
    config: PathBuf,
    socket: Option<PathBuf>,
    /// What a command needs, to find this balancer.
    flags: String,
}

impl Guide {
    pub fn new(global: &Global, config: &Path) -> Self {
        // The demo ignores RINGLB_CONFIG, and other commands do not.
        let named = global.config.is_some() || global.config_path() != config;
        let flags = [
            ("--config", named.then_some(config)),
            ("--socket", global.socket.as_deref()),
        ];
        let flags = flags
            .into_iter()
            .filter_map(|(flag, path)| Some(format!(" {flag} {}", shell_word(path?))));
        Self {
            config: config.into(),
            socket: global.socket.clone(),
            flags: flags.collect(),
        }
    }

    /// Prints below the log of the start-up, and with the ports that were really bound.
    pub fn print_when_ready(self, config: Config) {
        thread::spawn(move || {
            let status = loop {
                thread::sleep(Duration::from_millis(50));
                if let Some(status) = self
                    .status()
                    .filter(|status| status.state != Phase::Starting)
                {
                    break status;
                }
            };
            if let Some(text) = self.text(&config, &status) {
                let _ = io::stdout().write_all(text.as_bytes());
            }
        });
    }

    fn status(&self) -> Option<Status> {
        let client = Client::connect(&self.config, self.socket.as_deref()).ok()?;
        let status: Status = client.ask(&Request::Status).ok()?;
        (status.pid == std::process::id()).then_some(status)
    }

    fn text(&self, config: &Config, status: &Status) -> Option<String> {
        let with_pool = status
            .listeners
            .iter()
            .find(|listener| listener.pool.is_some());
        let listener = with_pool.or(status.listeners.first())?;
        let pool = config
            .pools
            .iter()
            .find(|pool| Some(&pool.name) == listener.pool.as_ref());
        let pool = pool.or(config.pools.first())?;
        let upstreams = &pool.upstreams;
        let (heavier, victim) = (
            &upstreams.first()?.name,
            upstreams.get(1).or(upstreams.first())?,
        );

        let address = &listener.address;
        let file = shell_word(&self.config);
        let program = std::env::args_os()
            .next()
            .map_or("ringlb".into(), |program| shell_word(program.as_ref()));
        let (victim_in_url, victim) = (http::encoded(&victim.name), &victim.name);
        let flags = &self.flags;
        let needs_retry = match pool.policy.retry {
            Retry::Always => "",
            _ => {
                "\n   (First set retry = \"always\" in the pool, since these requests are plain HTTP.)"
            }
        };
        let page = match config.admin.address {
            Some(admin) if admin.port() != 0 => {
                format!("\n     Or open the status page: http://{admin}/")
            }
            _ => String::new(),
        };
        Some(format!(
            r#"
ringlb is balancing {address} over built-in backends. In another terminal:

1. Ask as twelve clients. Each reaches the same backend every time.
     for i in $(seq 1 12); do printf "127.0.0.$i: "; curl -s --interface 127.0.0.$i http://{address}/; done

2. Stop backend {victim} and repeat step 1: only its clients move, and none fails.
     curl http://{address}/stop/{victim_in_url}
   Start it again, and in a few seconds they are back.
     curl http://{address}/start/{victim_in_url}

3. Make {victim} accept and hang up, as a dead container's port does, and repeat step 1.
   Still no client fails, and the log says why {victim} is ejected.{needs_retry}
     curl http://{address}/break/{victim_in_url}
   Mend it.
     curl http://{address}/start/{victim_in_url}

4. In {file}, set the weight of {heavier} to 3, save, and repeat step 1.
   Clients move to {heavier}, and none moves between the others.

5. See who is up, and who has which share.
     {program} status{flags}{page}

Every change is logged here. Ctrl-C ends the demo.

"#
        ))
    }
}

/// A path as it is typed into a shell.
fn shell_word(path: &Path) -> String {
    let text = printable(&path.to_string_lossy()).into_owned();
    if text
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c))
    {
        return text;
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
