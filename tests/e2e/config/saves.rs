//! Every way of saving the file, against the running balancer.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::thread::sleep;

use super::encodings;
use crate::support::*;

const ROUNDS: u32 = 4;

/// Versions of one file, which differ in the weight of an upstream that is never dialled.
fn version(weight: u32) -> String {
    format!(
        "log.format = 'json'\nworkers = 1\n[[listener]]\naddress = '127.0.0.1:0'\npool = 'web'\n\
         [pool.web]\nhealth.check = 'none'\n\
         [[pool.web.upstreams]]\nname = 'a'\naddress = 'unix:none'\nweight = {weight}\n"
    )
}

/// Runs on `path`, which `prepare` makes lead to version 1.
fn start_on(path: &str, prepare: impl FnOnce(&Path)) -> Balancer {
    let launch = Balancer::with("").config_path(path);
    fs::remove_file(launch.dir().join("lb.toml")).unwrap();
    prepare(launch.dir());
    launch.start()
}

/// The next outcome of a save must be this step of the weight, so nothing came in between.
#[track_caller]
fn expect_step(lb: &Balancer, from: u32, to: u32) {
    let line = lb.wait_line("an outcome", |line| line.message.starts_with("config re"));
    assert_eq!(
        line.get("changes"),
        Some(format!("web: a weight {from} -> {to}")),
        "{}",
        line.text
    );
}

/// Saves again and again, and expects one reload for each save.
#[track_caller]
fn each_save_applies(lb: &Balancer, save: impl Fn(&Path, u32)) {
    for weight in 2..2 + ROUNDS {
        save(lb.dir(), weight);
        expect_step(lb, weight - 1, weight);
    }
    assert_eq!(lb.logged("polling the config file").len(), 0);
}

fn write(folder: &Path, name: &str, weight: u32) {
    let path = folder.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, version(weight)).unwrap();
}

/// Points a link elsewhere in one step, as `ln -sfn` and Kubernetes do.
fn relink(folder: &Path, target: &str, link: &str) {
    symlink(target, folder.join("link.new")).unwrap();
    fs::rename(folder.join("link.new"), folder.join(link)).unwrap();
}

#[test]
fn in_place() {
    each_save_applies(&Balancer::start(&version(1)), |folder, weight| {
        write(folder, "lb.toml", weight)
    });
}

#[test]
fn by_rename() {
    let lb = Balancer::start(&version(1));
    each_save_applies(&lb, |_, weight| lb.save(&version(weight)));
}

#[test]
fn by_delete_and_create() {
    each_save_applies(&Balancer::start(&version(1)), |folder, weight| {
        fs::remove_file(folder.join("lb.toml")).unwrap();
        sleep(ms(u64::from(weight % 2) * 40));
        write(folder, "lb.toml", weight);
    });
}

#[test]
fn by_moving_the_old_file_aside() {
    each_save_applies(&Balancer::start(&version(1)), |folder, weight| {
        fs::rename(folder.join("lb.toml"), folder.join("lb.toml~")).unwrap();
        write(folder, "lb.toml", weight);
        fs::remove_file(folder.join("lb.toml~")).unwrap();
    });
}

#[test]
fn by_making_a_hard_link() {
    each_save_applies(&Balancer::start(&version(1)), |folder, weight| {
        write(folder, &format!("store/{weight}"), weight);
        fs::remove_file(folder.join("lb.toml")).unwrap();
        fs::hard_link(
            folder.join(format!("store/{weight}")),
            folder.join("lb.toml"),
        )
        .unwrap();
    });
}

/// To the watcher, this is what a file that is mounted into a container looks like.
#[test]
fn through_another_name_of_the_same_file() {
    let lb = start_on("inside/lb.toml", |folder| {
        write(folder, "outside/lb.toml", 1);
        fs::create_dir(folder.join("inside")).unwrap();
        fs::hard_link(
            folder.join("outside/lb.toml"),
            folder.join("inside/lb.toml"),
        )
        .unwrap();
    });
    each_save_applies(&lb, |folder, weight| {
        write(folder, "outside/lb.toml", weight)
    });
}

/// inotify reports that as a write, which no close follows.
#[test]
fn followed_by_a_change_of_its_time_alone() {
    let ways = [
        "cp new lb.toml",
        "mv new lb.toml",
        "rm lb.toml && ln new lb.toml",
    ];
    let balancers = ways.map(|way| {
        let lb = Balancer::start(&version(1));
        write(lb.dir(), "new", 2);
        let script = format!("{way} && touch -c -m lb.toml");
        tool("sh", ["-c", &script]).cwd(lb.dir()).run().success();
        lb
    });
    balancers.iter().for_each(|lb| expect_step(lb, 1, 2));
}

#[test]
fn through_a_chain_of_symlinks() {
    let lb = start_on("lb.toml", |folder| {
        write(folder, "far/away/real.toml", 1);
        fs::create_dir(folder.join("near")).unwrap();
        symlink("../far/away/real.toml", folder.join("near/hop")).unwrap();
        symlink(folder.join("near/hop"), folder.join("lb.toml")).unwrap();
    });
    each_save_applies(&lb, |folder, weight| match weight {
        2 => {
            write(folder, "far/away/draft", weight);
            fs::rename(
                folder.join("far/away/draft"),
                folder.join("far/away/real.toml"),
            )
            .unwrap();
        }
        4 => {
            write(folder, "else/where/real.toml", weight);
            relink(folder, "../else/where/real.toml", "near/hop");
        }
        _ => write(folder, "lb.toml", weight),
    });
}

#[test]
fn by_a_kubernetes_swap() {
    let lb = start_on("lb.toml", |folder| {
        write(folder, "..1/lb.toml", 1);
        symlink("..1", folder.join("..data")).unwrap();
        symlink("..data/lb.toml", folder.join("lb.toml")).unwrap();
    });
    each_save_applies(&lb, |folder, weight| {
        write(folder, &format!("..{weight}/lb.toml"), weight);
        relink(folder, &format!("..{weight}"), "..data");
        fs::remove_dir_all(folder.join(format!("..{}", weight - 1))).unwrap();
    });
}

#[test]
fn in_a_folder_that_is_made_anew_or_swapped() {
    let lb = start_on("etc/lb/lb.toml", |folder| {
        write(folder, "etc/lb/lb.toml", 1)
    });
    each_save_applies(&lb, |folder, weight| {
        if weight == 4 {
            write(folder, "etc/new/lb.toml", weight);
            fs::rename(folder.join("etc/lb"), folder.join("etc/old")).unwrap();
            fs::rename(folder.join("etc/new"), folder.join("etc/lb")).unwrap();
        } else {
            fs::remove_dir_all(folder.join("etc")).unwrap();
            write(folder, "etc/lb/lb.toml", weight);
        }
    });
}

/// Folders this far up are not watched, so, as on NFS, no event tells of the change.
#[test]
fn without_any_event() {
    let lb = start_on("a/b/c/d/lb.toml", |folder| {
        write(folder, "a/b/c/d/lb.toml", 1)
    });
    write(lb.dir(), "new/b/c/d/lb.toml", 2);
    fs::rename(lb.dir().join("a"), lb.dir().join("old")).unwrap();
    fs::rename(lb.dir().join("new"), lb.dir().join("a")).unwrap();
    expect_step(&lb, 1, 2);
}

#[test]
#[ignore = "needs user namespaces, to take the balancer's file watches away"]
fn when_the_system_has_no_watches_left() {
    for limit in ["max_inotify_instances", "max_inotify_watches"] {
        // These limits belong to the new namespace alone.
        let script = format!("echo 0 > /proc/sys/user/{limit} && exec \"$@\"");
        let wrapper = [
            "unshare",
            "--user",
            "--map-root-user",
            "sh",
            "-c",
            &script,
            "sh",
        ];
        let launch = Balancer::with(&version(1)).args(["run", "--socket", "control"]);
        let lb = launch.wrapper(wrapper).start();
        for weight in 2..4 {
            write(lb.dir(), "lb.toml", weight);
            expect_step(&lb, weight - 1, weight);
        }
        assert_eq!(lb.logged("polling the config file").len(), 1, "{limit}");
    }
}

#[test]
fn beside_a_busy_log_file() {
    each_save_applies(&Balancer::start(&version(1)), |folder, weight| {
        let mut log = File::create(folder.join("lb.log")).unwrap();
        for line in 0..2000 {
            writeln!(log, "a line").unwrap();
            if line == 1000 {
                write(folder, "lb.toml", weight);
            }
        }
    });
}

#[test]
fn in_every_encoding() {
    let lb = Balancer::start(&version(1));
    for (index, weight) in (2..).take(encodings("").len()).enumerate() {
        let loose = version(weight).replace(&format!("= {weight}"), &format!("= ' {weight} '"));
        fs::write(lb.config_path(), &encodings(&loose)[index].1).unwrap();
        expect_step(&lb, weight - 1, weight);
    }
}

#[test]
fn the_last_of_many_quick_saves_applies() {
    let lb = Balancer::start(&version(1));
    for weight in 2..=200 {
        write(lb.dir(), "lb.toml", weight);
    }
    lb.wait_line("the last save", |line| {
        line.get("changes")
            .is_some_and(|changes| changes.ends_with("-> 200"))
    });
    assert_eq!(lb.logged("config rejected").len(), 0);
}

#[test]
fn a_large_file_that_is_parsed_early_applies_as_it_was_last_saved() {
    let large = |weight| version(weight) + &"# room for many upstreams\n".repeat(20_000);
    let lb = Balancer::start(&version(1));
    lb.save(&large(2));
    expect_step(&lb, 1, 2);
    for last in [4, 6, 8, 10] {
        lb.save(&large(last - 1));
        // Long enough for a parse to begin, but not for the save to count as ended.
        sleep(ms(12));
        lb.save(&large(last));
        let end = format!("-> {last}");
        lb.wait_line("the last save", |line| {
            line.get("changes").is_some_and(|text| text.ends_with(&end))
        });
    }
    let line = lb.reload_rejected(&(large(11) + "wieght = 2"));
    assert!(line.field("reason").contains("wieght"), "{}", line.text);
}

#[test]
fn reading_touching_or_saving_the_same_content_reloads_nothing() {
    let lb = Balancer::start(&version(1));
    lb.run(["check"]).success();
    tool("touch", [lb.config_path()]).run().success();
    write(lb.dir(), "lb.toml", 1);
    sleep(ms(150));
    lb.save(&version(1));
    sleep(ms(150));
    write(lb.dir(), "lb.toml", 2);
    expect_step(&lb, 1, 2);
}

#[test]
fn an_empty_missing_or_invalid_file_leaves_the_running_config() {
    let backend = Backend::named("a");
    let good = launch::with_json_log(&one_pool("", &[&backend]));
    let lb = Balancer::start(&good);
    for (content, reason) in [
        (Some(""), "is empty"),
        (None, "does not exist"),
        (Some("[[listener"), "invalid TOML"),
    ] {
        match content {
            Some(content) => fs::write(lb.config_path(), content).unwrap(),
            None => fs::remove_file(lb.config_path()).unwrap(),
        }
        let line = lb.wait_log("config rejected");
        assert!(line.field("reason").contains(reason), "{}", line.text);
        assert_eq!(who(client(1), lb.address()), "a");
    }
    let mended = lb.reload(&one_pool("attempts = 4", &[&backend]));
    assert_eq!(mended.field("changes"), "web: attempts 3 -> 4");
    assert_eq!(lb.logged("config rejected").len(), 3);
}

/// Writes version 2 without its line end, so that one more digit makes it version 20.
fn begin_writing(lb: &Balancer) -> File {
    let mut file = File::create(lb.config_path()).unwrap();
    file.write_all(version(2).trim_end().as_bytes()).unwrap();
    file
}

#[test]
fn a_valid_half_waits_for_its_writer() {
    let (in_place, created) = (Balancer::start(&version(1)), Balancer::start(&version(1)));
    fs::remove_file(created.config_path()).unwrap();
    let writers = [&in_place, &created].map(|lb| (lb, begin_writing(lb)));
    // Past the slow re-read, which must hold back too.
    sleep(ms(2500));
    for (lb, mut file) in writers {
        file.write_all(b"0\n").unwrap();
        drop(file);
        expect_step(lb, 1, 20);
    }
}

#[test]
fn sighup_or_a_replacement_overrides_a_writer() {
    let lb = Balancer::start(&version(1));
    let _writer = begin_writing(&lb);
    lb.signal(Signal::HUP);
    expect_step(&lb, 1, 2);
    lb.save(&version(3));
    expect_step(&lb, 2, 3);
}
