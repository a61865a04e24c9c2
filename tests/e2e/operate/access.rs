//! `ringlb check`, as root, warns of files that the service's own user cannot read.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;

use crate::support::*;

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn trusting(ca_file: &str) -> String {
    let health = format!("health = {{ check = 'tls', verify = true, ca_file = '{ca_file}' }}");
    one_pool(&health, &[&Backend::echo()])
}

#[test]
#[ignore = "needs root, for another user"]
fn a_running_balancer_is_judged_by_its_user_and_groups() {
    let config = one_pool(UNCHECKED, &[&Backend::echo()]);
    let launch = Balancer::with(&format!("admin.socket = 'control'\n{config}"));
    let copy = launch.dir().join("ringlb");
    tool("cp", [&binary(), &copy]).run().success();
    set_mode(launch.dir(), 0o777);
    let user = [
        "setpriv",
        "--reuid=61001",
        "--regid=61001",
        "--groups=61002",
    ];
    let lb = launch.binary(copy).wrapper(user).start();
    let warnings = || {
        let outcome = lb.run(["check", "--socket", "control"]);
        assert_eq!(outcome.code, Some(0));
        outcome.stderr
    };
    assert_eq!(warnings(), "");

    set_mode(lb.config_path(), 0o640);
    assert!(warnings().contains("lb.toml: it has mode 640"));
    chown(lb.config_path(), None, Some(61002)).unwrap();
    assert_eq!(warnings(), "");

    let private = lb.dir().join("private");
    fs::create_dir(&private).unwrap();
    fs::write(private.join("ca.pem"), "").unwrap();
    set_mode(&private, 0o700);
    lb.save(&trusting("private/ca.pem"));
    let expected = format!("ca.pem: {} has mode 700", private.display());
    assert!(warnings().contains(&expected));

    fs::write(lb.dir().join("secret"), "word").unwrap();
    set_mode(&lb.dir().join("secret"), 0o700);
    for (check, expected) in [
        ("'redis', password_file = 'secret'", "cannot read"),
        ("'command', command = ['./secret']", "cannot run"),
    ] {
        lb.save(&one_pool(
            &format!("health = {{ check = {check} }}"),
            &[&Backend::echo()],
        ));
        let said = warnings();
        assert!(
            said.contains(expected) && said.contains("secret: it has mode 700"),
            "{said}"
        );
    }
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn the_packaged_file_is_judged_by_the_shipped_unit_while_nothing_runs() {
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    let ca_file = folder.path().join("ca.pem");
    fs::write(&ca_file, "").unwrap();
    let script = r#"mount -t tmpfs none /etc && mkdir /etc/ringlb && cat >"$1" && chmod "$2" "$1" &&
        exec "$0" check "$1""#;
    let warnings = |path: &str, mode: &str, config: &str| {
        let run = tool("unshare", ["--mount", "sh", "-c", script]).arg(binary());
        let outcome = run.arg(path).arg(mode).stdin(config).run();
        assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
        outcome.stderr
    };
    let (packaged, plain) = ("/etc/ringlb/lb.toml", one_pool("", &[&Backend::echo()]));
    assert_eq!(warnings(packaged, "644", &plain), "");
    assert!(warnings(packaged, "600", &plain).contains("cannot read /etc/ringlb/lb.toml"));
    assert_eq!(warnings("/etc/draft.toml", "600", &plain), "");
    let hidden = trusting(ca_file.to_str().unwrap());
    assert!(warnings(packaged, "644", &hidden).contains("ca.pem: it is outside its sandbox"));
}
