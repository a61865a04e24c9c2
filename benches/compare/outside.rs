//! iperf3 and wrk through each proxy: a check that owes nothing to our own load generator.

use std::fs;
use std::process::Command;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::common::process::{CpuMeter, output, spawn};
use crate::common::server::{Server, locate, version_in};
use crate::common::{Result, sandbox};
use crate::configs::Pool;
use crate::contender::{Contender, pinned, routes, two_cpus};
use crate::cpu::keep_awake;
use crate::scores::{self, Row};
use crate::{Job, Plan};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Tool {
    Iperf3,
    Wrk,
}

/// What a tool reports: gigabytes or requests, in so many seconds.
struct Work {
    amount: f64,
    seconds: f64,
}

pub fn compare(plan: &Plan, tool: Tool) -> Result<()> {
    let tries: Vec<Vec<Try>> = sandbox::run(&Job::Outside(Check {
        field: plan.field.clone(),
        tool,
        rounds: plan.rounds,
        seconds: (plan.span.as_secs() / 5).max(1),
    }))?;
    let (about, (rate_unit, rate_scale), (cpu_unit, cpu_scale)) = match tool {
        Tool::Iperf3 => ("One download", ("GB/s", 1.0), ("CPU ms a GB", 1e3)),
        Tool::Wrk => (
            "64 kept connections to an nginx that answers from memory",
            ("thousand requests a second", 1e-3),
            ("CPU µs a request", 1e6),
        ),
    };
    let each = |lanes: &[Vec<Try>], value: &dyn Fn(&Try) -> f64| {
        let of_lane = lanes.iter().map(|tries| tries.iter().map(value).collect());
        of_lane.collect()
    };
    let rates = each(&tries, &|one| one.rate * rate_scale);
    let costs = each(&tries[..plan.field.len()], &|one| one.cost * cpu_scale);
    println!(
        "## {} {}\n\n{about}. The contenders take turns, so these figures are noisier. The proxy \
         has one CPU, and the client and server share another, which can be the limit. Both are \
         kept awake.\n",
        tool.name(),
        tool.version()?,
    );
    let rows = [
        Row::throughput("throughput".into(), rate_unit, rates),
        Row::cost("cost to the proxy".into(), cpu_unit, costs),
    ];
    scores::print(&plan.field, &rows);
    Ok(())
}

#[derive(Serialize, Deserialize)]
pub struct Check {
    field: Vec<Contender>,
    tool: Tool,
    rounds: u32,
    seconds: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Try {
    rate: f64,
    cost: f64,
}

impl Check {
    /// Every round of each contender, and then of a direct connection.
    pub fn run(self) -> Result<Vec<Vec<Try>>> {
        let [proxy_cpu, tool_cpu] = two_cpus()?;
        let mut lanes = Vec::new();
        for lane in 0..=self.field.len() {
            let [route, _] = routes(lane);
            let server = self.tool.serve(route.back, tool_cpu)?;
            lanes.push(match self.field.get(lane) {
                Some(contender) => {
                    let launcher = pinned("--other", &[proxy_cpu]);
                    let proxy = contender.start(launcher, Pool::SINGLE, &[route], None)?;
                    (proxy, route.front)
                }
                None => (server, route.back),
            });
        }
        keep_awake(proxy_cpu)?;
        keep_awake(tool_cpu)?;
        let mut tries = Vec::from_iter(lanes.iter().map(|_| Vec::new()));
        for _ in 0..self.rounds {
            for ((target, port), tries) in lanes.iter().zip(&mut tries) {
                let meter = CpuMeter::start(target.pid())?;
                let work = target.explain(self.tool.drive(*port, tool_cpu, self.seconds))?;
                tries.push(Try {
                    rate: work.amount / work.seconds,
                    cost: meter.seconds()? / work.amount,
                });
            }
        }
        Ok(tries)
    }
}

impl Tool {
    fn name(self) -> &'static str {
        match self {
            Self::Iperf3 => "iperf3",
            Self::Wrk => "wrk",
        }
    }

    fn version(self) -> Result<String> {
        // wrk exits with a failure after printing its version.
        let mut command = Command::new(locate(self.name())?);
        command.arg("-v").stdout(std::process::Stdio::piped());
        let said = spawn(&mut command)?.wait_with_output()?.stdout;
        Ok(version_in(&String::from_utf8_lossy(&said)).to_owned())
    }

    fn serve(self, port: u16, cpu: usize) -> Result<Server> {
        let name = format!("server-{port}");
        let mut command = pinned("--other", &[cpu]);
        match self {
            Self::Iperf3 => {
                command.arg(locate("iperf3")?);
                command.args(["--server", "-4", "--port", &port.to_string()]);
            }
            Self::Wrk => {
                fs::write(Server::folder(&name)?.join("nginx.conf"), web_server(port))?;
                command.arg(locate("nginx")?);
                command.args(["-e", "stderr", "-p", ".", "-c", "nginx.conf"]);
            }
        }
        Server::start(&name, command, &[port])
    }

    fn drive(self, port: u16, cpu: usize, seconds: u64) -> Result<Work> {
        let mut command = pinned("--other", &[cpu]);
        // Neither tool gives up by itself on every kind of stall.
        command.args(["timeout", &(seconds + 30).to_string()]);
        command.arg(locate(self.name())?);
        let arguments = match self {
            Self::Iperf3 => format!("-c 127.0.0.1 -p {port} -t {seconds} -R --zerocopy --json"),
            Self::Wrk => format!("-t 1 -c 64 -d {seconds}s http://127.0.0.1:{port}/"),
        };
        let report = output(command.args(arguments.split(' ')))?;
        let work = match self {
            Self::Iperf3 => read_iperf3(&report),
            Self::Wrk => read_wrk(&report),
        };
        let work = work.filter(|work| work.amount > 0.0);
        Ok(work.ok_or_else(|| format!("{} had errors:\n{report}", self.name()))?)
    }
}

fn web_server(port: u16) -> String {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = temporary
        .map(|kind| format!("{kind}_temp_path .;"))
        .concat();
    format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr crit; user root;
events {{}}
http {{
  access_log off; keepalive_requests 1000000000; {temporary}
  server {{ listen {port}; return 200 'hello'; }}
}}
"
    )
}

fn read_iperf3(report: &str) -> Option<Work> {
    let report: Value = serde_json::from_str(report).ok()?;
    let received = &report["end"]["sum_received"];
    let work = Work {
        amount: received["bytes"].as_f64()? / 1e9,
        seconds: received["seconds"].as_f64()?,
    };
    report["error"].is_null().then_some(work)
}

fn read_wrk(report: &str) -> Option<Work> {
    if report.contains("Socket errors") || report.contains("Non-2xx") {
        return None;
    }
    let (before, _) = report.split_once(" requests in ")?;
    let (_, after) = report.split_once("Requests/sec:")?;
    let amount: f64 = before.split_whitespace().last()?.parse().ok()?;
    let rate: f64 = after.split_whitespace().next()?.parse().ok()?;
    let seconds = amount / rate;
    Some(Work { amount, seconds })
}
