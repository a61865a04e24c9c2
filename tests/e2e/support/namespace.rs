//! Network namespaces. They need root and iproute2, and have no way to the machine's own network.
//!
//! ```ignore
//! let (front, back) = (Namespace::new(), Namespace::new());
//! front.link("eth0", "10.0.0.1/24", &back, "eth0", "10.0.0.2/24");
//! let a = back.enter(|| Backend::named_on(Port::reserve_on([10, 0, 0, 2]), "a"));
//! let lb = front.enter(|| Balancer::start(&one_pool("", &[&a])));
//! ```

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::tool;

/// Deleted when dropped.
pub struct Namespace {
    name: String,
}

impl Namespace {
    /// One with only loopback, which is up.
    #[track_caller]
    pub fn new() -> Self {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let name = format!(
            "ringlb-{}-{}",
            std::process::id(),
            MADE.fetch_add(1, Ordering::Relaxed)
        );
        tool("ip", ["netns", "add", &name]).run().success();
        let namespace = Self { name };
        namespace.ip("link set lo up");
        namespace
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Runs `ip WORDS` in it.
    #[track_caller]
    pub fn ip(&self, words: &str) -> String {
        tool(
            "ip",
            ["-n", &self.name]
                .into_iter()
                .chain(words.split_whitespace()),
        )
        .run()
        .success()
    }

    /// Sets one of its own settings, such as `net.ipv4.ip_forward`.
    pub fn sysctl(&self, name: &str, value: &str) {
        assert!(name.starts_with("net."), "{name} is the whole machine's");
        let path = format!("/proc/sys/{}", name.replace('.', "/"));
        self.enter(|| std::fs::write(path, value)).unwrap();
    }

    /// Joins two namespaces by a veth pair that is up. An empty address leaves that end without.
    #[track_caller]
    pub fn link(
        &self,
        device: &str,
        address: &str,
        peer: &Self,
        its_device: &str,
        its_address: &str,
    ) {
        self.ip(&format!(
            "link add {device} type veth peer name {its_device} netns {}",
            peer.name
        ));
        for (side, device, address) in [(self, device, address), (peer, its_device, its_address)] {
            if !address.is_empty() {
                side.ip(&format!("address add {address} dev {device}"));
            }
            side.ip(&format!("link set {device} up"));
        }
    }

    /// Runs `work` inside. The sockets, threads and processes that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let handle = File::open(format!("/run/netns/{}", self.name)).unwrap();
        let inside = || {
            move_into_link_name_space(handle.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        let outcome = std::thread::scope(|scope| scope.spawn(inside).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        tool("ip", ["netns", "delete", &self.name]).run();
    }
}
