//! No output shows a secret, whatever is done to the file and whatever a server repeats.

use std::io::Write;

use ringlb::config::parse;

use super::*;

const MARKER: &str = "zq7marker";

/// Lines of a `[pool.web.health]` table, with `@` for a secret.
const SOUND: [&str; 9] = [
    "check = 'redis'\npassword = \"@\"",
    "check = 'mysql'\nuser = 'probe'\npassword = '@ and @'",
    "check = 'expect'\nexpect = 'never'\nsend = \"AUTH @\\r\\n\"",
    "check = 'expect'\nexpect = 'never'\nsend = '''\nAUTH\n@\n'''",
    "check = 'expect'\nsteps = [\n  { send = 'a @', expect = 'a' },\n  { send = '@', expect = 'never' },\n]",
    "check = 'http'\nheaders = { A = '@', host = 'Bearer @' }",
    "check = 'http'\nheaders.A = '@'",
    "check = 'http'\n[pool.web.health.headers]\nA = '@'\nhost = '@'",
    "check = 'command'\ncommand = ['sh', '-c', 'echo $0 ${1#*=}; exit 1',\n  '@1',\n  '--key=@2']",
];

const MISTYPED: [&str; 22] = [
    "check = 'redis'\npasword = '@'",
    "check = 'redis'\npass = '@'",
    "check = 'redis'\nPassword = '@'",
    "check = 'redis'\nrequirepass @",
    "check = 'redis'\ncredentials = '@'",
    "check = 'redis'\npassword: @",
    "check = 'redis'\npassword:@",
    "check = 'redis'\npassword = @",
    "check = 'redis'\npassword = a#@",
    "check = 'redis'\npassword = 'a' # was @\npassword = 'b' # or @",
    "check = 'redis'\npassword = “@”",
    "check = 'redis'\npassword = ['@']",
    "check = 'redis'\npassword = \"@\\q@\"",
    "check = 'tcp'\nsend = '@'",
    "check = 'expect'\nsned = '@'",
    "check = 'expect'\nexpect = 'a'\nsend_hex = '@'",
    "check = 'expect'\nsteps = ['@']",
    "check = 'http'\nheaders = 'A: @'",
    "check = 'http'\nheaders = { 'A: @' = '' }",
    "check = 'http'\nheader = { A = '@' }",
    "check = 'command'\ncommand = 'probe --key @'",
    "check = 'command'\ncmd = ['probe', '@']",
];

fn config(health: &str, backend: &Backend) -> String {
    let top = "admin.address = '127.0.0.1:0'\nlog.level = 'debug'";
    let health = health.replace('@', MARKER);
    format!(
        "{top}\n{}[pool.web.health]\ntimeout = '300ms'\ninterval = '20ms'\n{health}\n",
        one_pool("", &[backend])
    )
}

fn all_output(lb: &Balancer) -> String {
    let mut all = String::from_iter(lb.lines().into_iter().map(|line| line.text));
    for command in [
        &["status"][..],
        &["status", "--json"],
        &["check"],
        &["reload"],
    ] {
        let output = lb.run(command);
        all.extend([output.stdout, output.stderr]);
    }
    for path in ["/", "/status.json", "/metrics"] {
        let mut stream = connect(lb.admin_address());
        write!(stream, "GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
        all += &String::from_utf8(stream.rest()).unwrap();
    }
    all
}

#[track_caller]
fn expect_hidden(output: &str, case: &str) {
    let leak = output.lines().find(|line| line.contains(MARKER));
    assert_eq!(leak, None, "{case}");
}

#[test]
fn no_output_shows_one_after_a_change_a_typo_or_an_echo() {
    let echo = Backend::echo().called("a");
    let lb = Balancer::start(&config("", &echo));
    for health in SOUND {
        lb.reload(&config(health, &echo));
        let failed = || lb.upstream("a")["checks_failed"].as_u64().unwrap();
        let before = failed();
        eventually("checks fail", || failed() > before);
        expect_hidden(&all_output(&lb), health);
    }
    for health in MISTYPED {
        lb.reload_rejected(&config(health, &echo));
        expect_hidden(&all_output(&lb), health);
    }
}

#[test]
fn a_reply_that_repeats_one_is_masked() {
    let (echo, long) = (Backend::echo(), MARKER.repeat(20));
    let unknown = format!(
        "-ERR unknown command 'AUTH', with args beginning with: '{}'\r\n",
        &long[..128]
    );
    let redis = Backend::script(move |mut stream| {
        stream.write_all(unknown.as_bytes())?;
        std::io::copy(&mut stream, &mut std::io::sink()).map(drop)
    });
    let cases = [
        (
            format!("check = 'redis', password = '{long}'"),
            &redis,
            "ERR unknown command 'AUTH', with args beginning with: '***'",
        ),
        (
            format!("check = 'redis', password = '{MARKER}'"),
            &echo,
            r#"not Redis: "*2\r\n$4\r\nAUTH\r\n$9\r\n***\r\n""#,
        ),
        (
            format!("check = 'expect', send = 'a {MARKER}', expect = 'b', timeout = '2s'"),
            &echo,
            r#"expected "b", got "***""#,
        ),
        (
            format!("check = 'http', expect = 'b', headers.A = 'Bearer {MARKER}'"),
            &answering("HTTP/1.0 200 OK\r\n\r\nkey zq7marker"),
            r#"expected "b" in the body, got "key ***""#,
        ),
        (
            format!(
                "check = 'command', command = ['sh', '-c', 'echo no: $0 ${{1#*=}}; false', '{MARKER}', '--key=other']"
            ),
            &echo,
            "no: *** ***",
        ),
        (
            format!("check = 'command', command = ['/no/such {MARKER}']"),
            &echo,
            "cannot run /no/such ...: no such file or directory",
        ),
    ];
    expect_verdicts(
        &cases
            .each_ref()
            .map(|(check, backend, reason)| (check.as_str(), *backend, *reason)),
    );
}

#[test]
fn no_slip_of_one_character_shows_one() {
    let backend = Backend::echo();
    let inline = format!(
        "{}health = {{ check = 'redis', password = '{MARKER}', rise = 2 }}\n",
        one_pool("", &[&backend])
    );
    let files = SOUND.map(|health| config(health, &backend));
    let (mut refused, mut leaks) = (0, Vec::new());
    for file in files.iter().chain([&inline]) {
        for at in file.rfind("check =").unwrap()..file.len() {
            let (before, after) = file.split_at(at);
            let insertions =
                ["'", "\"", ",", "}", "]", "x", " "].map(|extra| format!("{before}{extra}{after}"));
            for slipped in insertions
                .into_iter()
                .chain([format!("{before}{}", &after[1..])])
            {
                if let Err(diagnostic) = parse(slipped.as_bytes(), "lb.toml".as_ref()) {
                    let shown = format!("{diagnostic}\n{}", diagnostic.reason());
                    leaks.extend(
                        shown
                            .lines()
                            .find(|line| line.contains(MARKER))
                            .map(String::from),
                    );
                    refused += 1;
                }
            }
        }
    }
    assert_eq!(leaks, [""; 0]);
    assert!(refused > 1000, "{refused}");
}

#[test]
fn the_rest_of_the_line_is_still_shown() {
    let health =
        format!("health = {{ check = 'redis', password = '{MARKER}', rise = 0, fall = 2 }}");
    let diagnostic = parse(pool_of(&health, "'a:1'").as_bytes(), "lb.toml".as_ref()).unwrap_err();
    let excerpt = "6 | health = { check = 'redis', password = ***, rise = 0, fall = 2 }\n  \
                   |                                                    ^";
    assert!(diagnostic.to_string().contains(excerpt), "{diagnostic}");
}
