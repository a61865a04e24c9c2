//! The image's files and command, run as a container engine would run them: as process 1 of a PID
//! namespace, not as root, on a read-only root. The network namespace is the test's own.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::shipped;
use crate::network::debian::dnsmasq;
use crate::support::program::send_signal;
use crate::support::*;

/// Makes the mounts that an engine would, and becomes the command.
const ENGINE: &str = r#"set -e
mount --bind root root
mount -t proc proc root/proc
mount --bind /dev/null root/dev/null
mount --bind -o ro config root/etc/ringlb
[ -z "$WRITABLE_TMP" ] || mount -t tmpfs -o mode=777 none root/tmp
mount -o remount,bind,ro root
exec env -i PATH=/usr/bin /usr/sbin/chroot "$@""#;

fn instruction(name: &str) -> String {
    let dockerfile = fs::read_to_string(shipped("Dockerfile")).unwrap();
    let found = dockerfile.lines().find_map(|line| line.strip_prefix(name));
    found.unwrap().trim().into()
}

/// The `lb.toml` of the manual's Kubernetes example.
fn documented_config() -> String {
    let page = fs::read_to_string(shipped("docs/fleet.md")).unwrap();
    let block = page.split_once("lb.toml: |\n").unwrap().1;
    block.split_once("---").unwrap().0.into()
}

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

struct Container {
    engine: Program,
    /// Of its process 1, as seen from outside.
    pid: u32,
    folder: TempDir,
}

impl Container {
    /// `programs` are added to the image's `/usr/bin`.
    fn start(config: &str, writable_tmp: bool, programs: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (root, volume) = (folder.path().join("root"), folder.path().join("config"));
        let build = shipped("packaging/build-image-root");
        tool(build, [&binary(), &root]).run().success();
        for program in programs {
            let path = format!("usr/bin/{program}");
            let (from, to) = (Path::new("/").join(&path), root.join(&path));
            tool("cp", [from, to]).run().success();
        }
        for point in [root.join("proc"), root.join("dev"), volume.clone()] {
            fs::create_dir(point).unwrap();
        }
        let search = "search default.svc.cluster.local svc.cluster.local cluster.local";
        let resolv_conf = format!("{search}\nnameserver 127.0.0.1\noptions ndots:5\n");
        fs::write(root.join("etc/resolv.conf"), resolv_conf).unwrap();
        fs::write(root.join("etc/hosts"), "127.0.0.4 alias.test\n").unwrap();
        fs::write(root.join("dev/null"), "").unwrap();
        project(&volume, config);
        symlink("..data/lb.toml", volume.join("lb.toml")).unwrap();

        let words = |name| serde_json::from_str::<Vec<String>>(&instruction(name)).unwrap();
        let unshare = ["--pid", "--mount", "--fork", "sh", "-c", ENGINE, "sh"].map(String::from);
        let chroot = [format!("--userspec={}", instruction("USER")), "root".into()];
        let words = [&unshare[..], &chroot, &words("ENTRYPOINT"), &words("CMD")].concat();
        let run = tool("unshare", words).env("WRITABLE_TMP", if writable_tmp { "1" } else { "" });
        let engine = Program::start(run.cwd(&folder));
        let pid = eventually_some("it has a process", || children(engine.pid()).pop());
        let container = Self {
            engine,
            pid,
            folder,
        };
        container.wait_output(" pid=1 ");
        container
    }

    #[track_caller]
    fn wait_output(&self, text: &str) {
        eventually(text, || self.engine.output().contains(text));
    }

    /// As `kubectl exec` does.
    fn exec(&self, args: &[&str]) -> Output {
        let (target, user) = (self.pid.to_string(), instruction("USER"));
        let (uid, gid) = user.split_once(':').unwrap();
        let enter = ["-t", &target, "-p", "-m", "-r", "-w", "-S", uid, "-G", gid];
        tool("nsenter", [&enter, args].concat()).run()
    }

    fn volume(&self) -> PathBuf {
        self.folder.path().join("config")
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if children(self.engine.pid()).contains(&self.pid) {
            let _ = send_signal(self.pid, Signal::KILL);
        }
    }
}

/// Writes a ConfigMap as the kubelet does: into a new folder, to which `..data` is then turned.
fn project(volume: &Path, config: &str) {
    let (data, draft) = (volume.join("..data"), volume.join("..data_tmp"));
    let (old, new) = (fs::read_link(&data), format!("..{}", fastrand::u64(..)));
    fs::create_dir(volume.join(&new)).unwrap();
    fs::write(volume.join(&new).join("lb.toml"), config).unwrap();
    symlink(new, &draft).unwrap();
    fs::rename(draft, data).unwrap();
    if let Ok(old) = old {
        fs::remove_dir_all(volume.join(old)).unwrap();
    }
}

/// Zombies too.
fn children(parent: u32) -> Vec<u32> {
    let is_child = |pid: &u32| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        status.contains(&format!("\nPPid:\t{parent}\n"))
    };
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(is_child).collect()
}

#[test]
#[ignore = "needs root and dnsmasq-base"]
fn the_kubernetes_example_resolves_reloads_and_drains() {
    Namespace::new().enter(|| {
        let pod = Backend::named_on(Port::reserve_on([127, 0, 0, 2]), "pod");
        let service = Backend::named_on(Port::reserve_on([127, 0, 0, 3]), "service");
        let alias = Backend::named_on(Port::reserve_on([127, 0, 0, 4]), "alias");
        let records = "local=/#/\nhost-record=web.default.svc.cluster.local,127.0.0.2\n\
                       host-record=api.default.svc.cluster.local,127.0.0.3";
        let _dns = dnsmasq(address("127.0.0.1:53"), records);
        let discovered = "{ discover = \"web.default.svc.cluster.local:8443\" }";
        let config = |upstream: &str| documented_config().replace(discovered, upstream);
        let on_port = |name: &str, to: &Backend| format!("'{name}:{}'", to.address().port());
        let pods = on_port("web.default.svc.cluster.local", &pod);
        let container = Container::start(&config(&format!("{{ discover = {pods} }}")), true, &[]);

        let (front, admin) = (address("127.0.0.1:8443"), address("127.0.0.1:9900"));
        let open = connect(front);
        assert_eq!(open.line(), "pod");
        assert_eq!(
            container.exec(&["ringlb", "status", "--json"]).json()["pid"],
            1
        );
        for (name, backend, reply) in [
            ("api", &service, "service"),
            ("alias.test", &alias, "alias"),
        ] {
            project(&container.volume(), &config(&on_port(name, backend)));
            eventually(reply, || {
                try_who(client(0), front).is_ok_and(|who| who == reply)
            });
        }

        send_signal(container.pid, Signal::TERM).unwrap();
        container.wait_output("stopping");
        let probe = connect(admin);
        probe.send("GET /readyz HTTP/1.0\r\n\r\n");
        assert!(probe.line().contains("503"));
        container.wait_output("draining");
        open.ping();
        drop(open);
        container.wait_output("connections_cut=0");
        eventually("it exits", || !program::is_alive(container.engine.pid()));
    });
}

#[test]
#[ignore = "needs root, for a PID namespace"]
fn it_reaps_the_orphans_of_checks_and_of_other_commands() {
    Namespace::new().enter(|| {
        let (backend, orphan) = (Backend::echo(), ["setsid", "--fork", "sleep", "0.1"]);
        let health = format!(
            "health = {{ check = 'command', command = {orphan:?}, interval = '50ms', timeout = '20s' }}"
        );
        let container = Container::start(&one_pool(&health, &[&backend]), true, &["setsid", "sleep"]);
        container.exec(&orphan).success();
        eventually("checks have run beside the reaping", || {
            let status = container.exec(&["ringlb", "status", "--json"]).json();
            let upstream = &status["pools"][0]["upstreams"][0];
            assert_eq!(upstream["checks_failed"], 0);
            upstream["checks_passed"].as_u64() >= Some(20)
        });
        project(&container.volume(), &one_pool(UNCHECKED, &[&backend]));
        container.wait_output("config reloaded");
        eventually("no child is left", || children(container.pid).is_empty());
    });
}
