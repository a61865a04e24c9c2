//! `expand_env`.

use std::fs;
use std::io::Write;

use super::file;
use crate::support::*;

const ON: &str = "expand_env = true";

/// Runs a command on an `lb.toml` with this content.
fn run(content: &str, args: &[&str], variables: &[(&str, &str)]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lb.toml"), content).unwrap();
    let command = ringlb(args).cwd(&folder);
    let set = |command: command::Run, (name, value): &(&str, &str)| command.env(name, value);
    variables.iter().fold(command, set).run()
}

fn named(top: &str, name: &str) -> String {
    file(
        top,
        "",
        &format!("upstreams = [{{ address = '192.0.2.1:1', name = '{name}' }}]"),
    )
}

#[test]
fn variables_defaults_and_dollars_are_replaced_once_and_only_when_asked_for() {
    let variables = [("T_A", "one"), ("T_EMPTY", ""), ("T_NESTED", "${T_A}\"")];
    for (top, written, meant) in [
        (ON, "${T_A}-${T_A:-x}", "one-one"),
        (
            ON,
            "${T_UNSET:-a:-b}${T_EMPTY:-c}${T_EMPTY}${T_UNSET:-}",
            "a:-bc",
        ),
        (ON, "$${T_A} $$$ $T_A$", "${T_A} $$ $T_A$"),
        (ON, "${T_NESTED}", "${T_A}\""),
        ("", "${T_A}$$", "${T_A}$$"),
    ] {
        let placed = run(&named(top, written), &["which", "key"], &variables).success();
        assert_eq!(placed, format!("key\t{meant}\n"));
    }
    let numbers = file(
        &format!("{ON}\nworkers = '${{T_N}}'"),
        "address = '*:${T_N}-${T_N}0'",
        "",
    );
    run(&numbers, &["check"], &[("T_N", "8")]).success();
    let error = run(&numbers.replace(ON, ""), &["check"], &[]).failure(1);
    assert!(error.contains("`expand_env = true`"), "{error}");
}

#[test]
fn each_unset_or_malformed_variable_is_one_mistake() {
    let text = file(
        ON,
        "address = '${T_HOST}:80'",
        "upstreams = ['${T_B}', '${a b}', '${T_C', '${T_D:-${T_E}}']",
    );
    let error = run(&text, &["check"], &[]).failure(1);
    assert!(
        error.contains("`T_HOST` is not set") && error.contains("`T_B` is not set"),
        "{error}"
    );
    assert_eq!(error.matches("starts no variable").count(), 3, "{error}");
    assert!(error.ends_with("found 5 mistakes\n"), "{error}");
}

#[test]
fn no_mistake_quotes_the_environment() {
    for value in [
        "postgres://u:hunter2@db",
        "hunter2",
        "a:hunter2",
        "a`hunter2`",
        "a\nHunter2",
    ] {
        let pool = "balance = '${T}'\nidle_timeout = '${T}'\nupstreams = ['${T}']\n\
                    health = { check = 'http', path = '${T}', host = '${T}:x', status = '${T}' }";
        let text = file(ON, "deny = '${T}'", pool);
        let error = run(&text, &["check"], &[("T", value)]).failure(1);
        assert!(!error.to_lowercase().contains("hunter"), "{error}");
        assert!(error.contains("found 7 mistakes"), "{error}");
    }
}

#[test]
fn placing_keys_needs_only_the_variables_that_decide_it() {
    let pool = "upstreams = ['${T_UP}:1']\nidle_timeout = '${T_X}'\n\
                health = { check = 'mysql', user = '${T_X}', password = '${T_X}', port = '${T_X}' }";
    let listener = "address = '${T_X}:1'\nallow = ['${T_X}']\nroutes = [{ sni = '${T_X}', from = '${T_X}', pool = 'web' }]";
    let text = file(&format!("{ON}\nadmin.address = '${{T_X}}'"), listener, pool);
    let up = [("T_UP", "192.0.2.1")];
    assert_eq!(
        run(&text, &["which", "key"], &up).success(),
        "key\t192.0.2.1:1\n"
    );
    run(&text, &["plan", "lb.toml", "--keys", "/dev/null"], &up).success();
    assert!(
        run(&text, &["check"], &up)
            .failure(1)
            .contains("`T_X` is not set")
    );
    assert!(
        run(&text, &["which", "key"], &[])
            .failure(1)
            .contains("`T_UP` is not set")
    );
}

#[test]
fn a_secret_from_the_environment_is_used_and_never_shown() {
    let backend = Backend::script(|mut stream| match stream.try_line()?.as_str() {
        "AUTH hunter2" => stream.write_all(b"+OK\n"),
        _ => Ok(()),
    });
    let text = |send: &str| {
        let health = format!(
            "health = {{ check = 'expect', send = \"{send}\\n\", expect = '+OK', interval = '30ms' }}"
        );
        format!(
            "{ON}\nadmin.socket = '${{T_UNSET:-own}}.sock'\n{}",
            one_pool(&health, &[&backend])
        )
    };
    let lb = Balancer::with(&text("AUTH ${T_SECRET}"))
        .env("T_SECRET", "hunter2")
        .start();
    let health = || lb.status()["pools"][0]["upstreams"][0]["health"].clone();
    assert_eq!(health(), "up");
    lb.run(["upgrade"]).success();
    lb.run(["reload"]).success();
    assert_eq!(health(), "up");
    lb.wait_log("config reloaded");
    lb.reload(&text("HELLO ${T_SECRET}"));
    lb.wait_log("upstream down");
    lb.reload_rejected(&text("HELLO ${T_SECRET}").replace("send =", "send_hex ="));
    let shown = lb.lines().into_iter().map(|line| line.text);
    let shown = String::from_iter(shown) + &lb.status().to_string();
    assert!(!shown.contains("hunter2"), "{shown}");

    // Under another name, the file alone leads to the socket.
    fs::copy(lb.config_path(), lb.dir().join("copy.toml")).unwrap();
    let status = ringlb(["status", "--json", "-c", "copy.toml"]).cwd(lb.dir());
    assert_eq!(status.run().json()["pid"], lb.pid());
}

#[test]
fn a_file_that_cannot_be_read_is_named_by_its_variable() {
    let pool = |settings| one_pool(settings, &[&Backend::named("a")]);
    for text in [
        format!("{ON}\nadmin.password_file = '${{T_S}}'\n{}", pool("")),
        format!(
            "{ON}\n{}",
            pool("health = { check = 'redis', password_file = '${T_S}' }")
        ),
    ] {
        for value in ["hunter2", "/no/hunter2", "s"] {
            let error = run(&text, &["check"], &[("T_S", value)]).failure(1);
            assert!(
                error.contains("cannot use password_file ${T_S}: no such file"),
                "{error}"
            );
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
