//! Commands that succeed, but perhaps not as their user meant.

use crate::support::*;

#[test]
fn an_address_with_a_port_is_a_name_and_says_so_once() {
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&Backend::named("a")]));
    for dressed in ["192.0.2.1:555", "[2001:db8::1]", "192.0.2.0/24"] {
        let output = lb.run(["which", dressed, dressed]);
        assert_eq!(output.stderr.matches("as a server name").count(), 1);
        assert_eq!(output.success(), format!("{dressed}\ta\n").repeat(2));
    }
    let plain = lb.run(["which", "192.0.2.1", "2001:db8::1", "example.test"]);
    assert_eq!(plain.stderr, "");
}

#[test]
fn draining_the_last_upstream_says_that_clients_are_refused() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let config = one_pool(UNCHECKED, &[&a, &b]);
    let lb = Balancer::start(&format!("state_dir = 'state'\n{config}"));
    assert_eq!(lb.run(["drain", "a"]).stderr, "");
    let last = lb.run(["drain", "b"]);
    assert!(last.stderr.contains("new clients are refused"));
    assert!(last.success().contains("drained b"));
}

#[test]
fn reload_names_a_setting_that_waits_for_a_restart_even_after_the_save_applied() {
    let config = one_pool(UNCHECKED, &[&Backend::named("a")]);
    let lb = Balancer::start(&format!("admin = {{}}\n{config}"));
    lb.save(&format!("admin.socket = 'other.sock'\n{config}"));
    lb.wait_log("config reloaded");
    let output = lb.run(["reload"]);
    assert!(output.stderr.contains("`admin.socket` takes effect"));
    assert!(output.success().contains("valid and in effect"));
}

#[test]
fn check_takes_a_file_and_notes_a_pool_without_weight() {
    let folder = tempfile::tempdir().unwrap();
    let config = "[[listener]]\naddress = ':443'\npool = 'web'\n\
                  [pool.web]\nupstreams = [{ address = '192.0.2.1:80', weight = 0 }]";
    std::fs::write(folder.path().join("new.toml"), config).unwrap();
    let output = ringlb(["check", "new.toml"]).cwd(folder.path()).run();
    assert!(output.stderr.contains("every weight in pool web is 0"));
    assert!(output.success().starts_with("new.toml is valid"));
}
