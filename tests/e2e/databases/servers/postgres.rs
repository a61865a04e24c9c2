use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{PASSWORD, folder_with_certificate};
use crate::support::command::Run;
use crate::support::*;

/// `test` is the superuser, and needs no password.
const ACCESS: &str = "\
    host all,replication test 127.0.0.0/8 trust\n\
    host all by_md5 127.0.0.0/8 md5\n\
    host all in_clear 127.0.0.0/8 password\n\
    hostnossl all tls_only 127.0.0.0/8 reject\n\
    host all all 127.0.0.0/8 scram-sha-256\n";

pub struct Postgres {
    pub program: Program,
    pub port: Port,
    pub folder: TempDir,
}

impl Postgres {
    /// `name` is its `cluster_name`, and the first label of its certificate's name.
    pub fn start(name: &str) -> Self {
        let folder = folder_with_certificate(name);
        fs::write(folder.path().join("pg_hba.conf"), ACCESS).unwrap();
        unprivileged(
            &program("initdb"),
            "-D data -U test -A trust --no-sync --no-locale",
            &folder,
        )
        .run()
        .success();
        unprivileged(
            "install".as_ref(),
            "-m 600 server.crt server.key pg_hba.conf data",
            &folder,
        )
        .run()
        .success();
        let server = Self::serve(folder, Port::reserve(), &format!("--cluster_name={name}"));
        server.sql(&format!("CREATE USER probe PASSWORD '{PASSWORD}'"));
        server
    }

    pub fn replica(&self) -> Self {
        let folder = folder_with_certificate("replica");
        let options = format!(
            "-D data -R --no-sync -c fast -U test -h 127.0.0.1 -p {}",
            self.port.number()
        );
        unprivileged(&program("pg_basebackup"), &options, &folder)
            .run()
            .success();
        Self::serve(folder, Port::reserve(), "")
    }

    /// With `as_standby`, it comes back as a replica that has no primary.
    pub fn restart(self, as_standby: bool, options: &str) -> Self {
        let Self {
            program,
            port,
            folder,
        } = self;
        program.signal(Signal::INT);
        drop(program);
        if as_standby {
            fs::write(folder.path().join("data/standby.signal"), "").unwrap();
        }
        Self::serve(folder, port, options)
    }

    fn serve(folder: TempDir, port: Port, options: &str) -> Self {
        let options = format!(
            "-D data -l -F -h 127.0.0.1 --unix_socket_directories= -p {} {options}",
            port.number()
        );
        let program = Program::start(unprivileged(&program("postgres"), &options, &folder));
        eventually("PostgreSQL has started", || {
            ["ready to accept", "consistent recovery state"]
                .iter()
                .any(|words| program.output().contains(words))
        });
        Self {
            program,
            port,
            folder,
        }
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        psql(self.port.number(), sql).run().success()
    }
}

pub fn psql(port: u16, sql: &str) -> Run {
    let target = format!("host=127.0.0.1 port={port} user=test dbname=postgres sslmode=disable");
    tool(program("psql"), ["-XAtc", sql, &target])
}

pub fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").expect("postgresql is not installed");
    let programs = versions.map(|version| version.unwrap().path().join("bin").join(name));
    programs.filter(|path| path.exists()).max().unwrap()
}

/// PostgreSQL refuses to run as root.
fn unprivileged(program: &Path, words: &str, folder: &TempDir) -> Run {
    let run = match rustix::process::geteuid().is_root() {
        true => tool(
            "setpriv",
            ["--reuid=nobody", "--regid=nogroup", "--clear-groups"],
        )
        .arg(program),
        false => tool(program, [""; 0]),
    };
    words.split_whitespace().fold(run, Run::arg).cwd(folder)
}
