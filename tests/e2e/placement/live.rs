use ringlb::ring::Layout;

use super::*;

#[test]
fn every_layout_carries_clients_where_which_says() {
    for layout in Layout::ALL {
        let [a, b, c] = ["a", "b", "c"].map(Backend::named);
        let settings =
            format!("ring.layout = '{layout}'\nhealth.interval = '50ms'\nhealth.timeout = '10s'");
        let lb = Balancer::start(&one_pool(&settings, &[&a, &b, &c]));
        let clients = || (0..24).map(client);
        let reached = || Vec::from_iter(clients().map(|client| who(client, lb.address())));
        assert_eq!(reached(), lb.which(&[], clients()), "{layout}");
        b.stop();
        lb.wait_log("upstream down");
        let without_b = lb.which(&["--down", "b"], clients());
        assert_eq!(reached(), without_b, "{layout}");
        assert_eq!(lb.which(&["--live"], clients()), without_b, "{layout}");
    }
}

#[test]
fn live_and_offline_answers_agree_in_every_tier() {
    let backends = ["a", "b", "y", "z", "idle"].map(Backend::named);
    let settings = [
        "",
        "weight = 3",
        "backup = true",
        "backup = true",
        "weight = 0",
    ];
    let upstreams = Vec::from_iter(
        backends
            .iter()
            .zip(settings)
            .map(|(b, more)| b.upstream(more)),
    );
    for layout in ["murmur3", "nginx", "hashring"] {
        let settings = format!(
            "ring.layout = '{layout}'\nclient_prefix.v4 = 31\nhealth.check = 'none'\nupstreams = [{}]",
            upstreams.join(", ")
        );
        let lb = Balancer::start(&pool("web", &settings, &[]));
        for (flags, keys) in [
            ("--pool=web", 1200),
            ("--order", 70),
            ("--order --down=a", 70),
            ("--order --down=a --down=b", 70),
        ] {
            let ask =
                |flags: &str| lb.which(&Vec::from_iter(flags.split(' ')), (0..keys).map(client));
            assert_eq!(
                ask(&format!("{flags} --live")),
                ask(flags),
                "{layout} {flags}"
            );
        }
        let all_down = "which key --down=a --down=b --down=y --down=z";
        let refusal = |line: &str| lb.run(line.split(' ')).failure(1);
        assert_eq!(refusal(&format!("{all_down} --live")), refusal(all_down));
    }
}

#[test]
fn live_answers_while_the_file_is_broken() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool("", &[&a]));
    lb.reload_rejected("not toml");
    assert_eq!(lb.run(["which", "--live", "key"]).success(), "key\ta\n");
}
