//! Files as people write them, files that are neither kind, and the limits.

use super::*;

const HAPROXY: &str = "# one\nlisten web # two\n\tbind :443\n\tserver a 192.0.2.1:443\n";
const NGINX: &str = "# one\nserver { # two\n\tlisten 443;\n\tproxy_pass 192.0.2.1:443;\n}\n";

#[test]
fn encodings_and_line_ends_make_no_difference() {
    for source in [HAPROXY, NGINX] {
        let plain = import(source).has(&["0.0.0.0:443"]).text.clone();
        let utf16 = format!("\u{feff}{source}");
        for variant in [
            source.replace('\n', "\r\n").into_bytes(),
            source.replace('\n', "\r").into_bytes(),
            format!("\u{feff}{}", source.trim_end()).into_bytes(),
            [b"#\xe9\xff", &source.as_bytes()[1..]].concat(),
            utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ] {
            assert_eq!(import(variant).text, plain);
        }
    }
}

#[test]
fn a_stray_carriage_return_does_not_end_a_comment() {
    import(
        "server {\n# once:\rallow all;\nallow ::1; deny all; listen 1; proxy_pass 192.0.2.1:1; }",
    )
    .has(&[r#"allow = ["::1"]"#]);
}

#[test]
fn a_file_that_is_neither_is_told_so() {
    import("static_resources:\n  listeners:\n  - name: a\n")
        .fails("source is neither an HAProxy nor an nginx config");
    import(b"\x7fELF\x02\x01\x01\0\0\0\xff").fails("neither");
    import("[[listener]]\naddress = ':1'").fails("lb.toml already");
    import("# nothing\n").fails("nothing but comments");
    import("global\n daemon\n").fails("no listener");
    import_files(&[], &["missing.cfg"]).fails("cannot read missing.cfg: it does not exist");
    import_files(
        &[("a", HAPROXY.as_bytes()), ("b", NGINX.as_bytes())],
        &["a", "b"],
    )
    .fails("separately");
}

#[test]
fn broken_syntax_is_named_with_its_line() {
    import("listen a\n bind ':1\n").fails("source:2: a quote is not closed");
    import("listen a\n{% for x in y %}\n").fails("source:2: `{%` is no HAProxy keyword");
    import("global\nfrontent a\n bind :1\n").fails("source:3: `bind` is not in a");
    import("stream {\nserver { listen 1; }\n").fails("source:1: this block has no `}`");
    import("stream {\nserver { listen 1 } }").fails("source:2: `listen` does not end in `;`");
}

#[test]
fn includes_lists_and_several_files_are_followed() {
    let nginx: [(&str, &[u8]); 4] = [
        (
            "etc/nginx.conf",
            b"stream { include guard; include streams/*.conf; }",
        ),
        ("etc/guard", b"deny 10.0.0.1;"),
        ("etc/streams/a.conf", NGINX.as_bytes()),
        ("etc/streams/.hidden.conf", b"{"),
    ];
    for arguments in [
        &["etc/nginx.conf"][..],
        &["etc/nginx.conf", "etc/streams/a.conf"],
    ] {
        import_files(&nginx, arguments).has(&[r#"deny = ["10.0.0.1"]"#, "0.0.0.0:443"]);
    }
    let haproxy: [(&str, &[u8]); 4] = [
        ("d/1.cfg", b"frontend f\nbind :1\ntcp-request connection reject if { src -f bad.lst }\nuse_backend %[req.ssl_sni,lower,map(sni.map)]"),
        ("d/2.cfg", b"backend b\nserver a 192.0.2.1:1"),
        ("d/bad.lst", b"# who\r\n 10.0.0.0/8\r\n\r\n"),
        ("d/sni.map", b"a.test  b\nb.test missing\n"),
    ];
    for arguments in [&["d"][..], &["d/1.cfg", "d/2.cfg"]] {
        import_files(&haproxy, arguments).has(&[
            r#"deny = ["10.0.0.0/8"]"#,
            r#"routes = [{ sni = "a.test", pool = "b" }]"#,
        ]);
    }
    assert!(
        ringlb(["import", "-"])
            .stdin(NGINX)
            .run()
            .success()
            .contains("0.0.0.0:443")
    );
}

#[test]
fn size_nesting_and_includes_are_limited() {
    import(vec![b'#'; (8 << 20) + 1]).fails("limit of 8 MiB");
    import("stream {\n".repeat(100_000))
        .fails("source:33: blocks and includes are nested deeper than the limit of 32");
    import("include source;").fails("limit of 32");
    let many = "include empty;\n".repeat(10_001);
    import_files(&[("a", many.as_bytes()), ("empty", b"")], &["a"])
        .fails("the limit is 10000 files");
}

#[test]
fn text_from_the_source_stays_text() {
    let hostile = r#""x\"]\n[[listener]]\r\x1b[2J\\""#;
    let imported = import(format!(
        "listen web\n bind :1\n option tcp-check\n tcp-check expect string {hostile}\n server 'a\"]' 192.0.2.1:1 check\n\
         listen {hostile}\n bind :2\n server {hostile} 192.0.2.1:1 {hostile}"
    ));
    assert_eq!(imported.toml["listener"].as_array().unwrap().len(), 1);
    let pool = &imported.toml["pool"]["web"];
    assert_eq!(
        pool["health"]["expect"].as_str(),
        Some("x\"]\n[[listener]]\r\x1b[2J\\")
    );
    assert_eq!(pool["upstreams"][0]["name"].as_str(), Some("a\"]"));
    assert!(!(imported.text + &imported.notes).contains(['\r', '\x1b']));

    let name = "a\n[[listener]]";
    let imported = import_files(&[(name, NGINX.as_bytes())], &[name]);
    assert_eq!(
        imported.has(&[]).toml["listener"].as_array().unwrap().len(),
        1
    );
}
