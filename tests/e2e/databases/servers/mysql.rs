use std::time::Duration;

use tempfile::TempDir;

use super::{PASSWORD, folder_with_certificate};
use crate::support::command::Run;
use crate::support::*;

const SLOW_START: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flavour {
    MariaDb,
    Mysql,
}

pub struct Mysql {
    pub flavour: Flavour,
    pub program: Program,
    pub port: Port,
    pub folder: TempDir,
}

impl Mysql {
    /// `options` are more of the server's own, with `DIR` for its folder.
    pub fn start(flavour: Flavour, options: &str) -> Self {
        let (folder, port) = (folder_with_certificate("one"), Port::reserve());
        let run = |program: &dyn AsRef<std::ffi::OsStr>, options: &str| {
            let small = match flavour {
                Flavour::MariaDb => "--innodb-log-file-size=4M",
                Flavour::Mysql => "--innodb-redo-log-capacity=8M --mysqlx=OFF",
            };
            // A server that starts deletes the temporary tables of others in the same folder.
            let words = format!(
                "--no-defaults --datadir=DIR/data --tmpdir=DIR --user=root --innodb-buffer-pool-size=16M {small} {options}"
            );
            let words = words.replace("DIR", folder.path().to_str().unwrap());
            tool(program, words.split_whitespace()).limit(SLOW_START)
        };
        let (server, create) = match flavour {
            Flavour::MariaDb => (
                "mariadbd".into(),
                run(&"mariadb-install-db", "--skip-test-db"),
            ),
            Flavour::Mysql => (
                from_conda("mysqld"),
                run(&from_conda("mysqld"), "--initialize-insecure"),
            ),
        };
        create.run().success();
        let number = port.number();
        let options = format!(
            "--port={number} --server-id={number} --bind-address=127.0.0.1 --socket=DIR/socket --skip-name-resolve {options}"
        );
        let program = Program::start(run(&server, &options));
        let is_ready = || {
            program
                .output()
                .contains("ready for connections")
                .then_some(())
        };
        poll(SLOW_START, is_ready).expect("the server did not start");
        let server = Self {
            flavour,
            program,
            port,
            folder,
        };
        server.sql(&format!(
            "SET sql_log_bin = 0; CREATE USER probe IDENTIFIED BY '{PASSWORD}'"
        ));
        server
    }

    /// Runs it as root.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.client(&["--socket=socket", "-uroot"], sql)
            .run()
            .success()
    }

    pub fn client(&self, options: &[&str], sql: &str) -> Run {
        let program = match self.flavour {
            Flavour::MariaDb => "mariadb".into(),
            Flavour::Mysql => from_conda("mysql"),
        };
        tool(
            program,
            [&["--no-defaults"], options, &["-NBe", sql]].concat(),
        )
        .cwd(&self.folder)
    }
}
