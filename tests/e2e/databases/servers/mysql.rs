use tempfile::TempDir;

use crate::support::*;

pub struct Mysql {
    pub program: Program,
    pub port: Port,
    pub folder: TempDir,
}

impl Mysql {
    pub fn start() -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
        let dir = folder.path().display();
        let common = format!(
            "--no-defaults --datadir={dir}/data --user=root --innodb-log-file-size=4M --innodb-buffer-pool-size=16M"
        );
        tool("mariadb-install-db", common.split(' '))
            .arg("--skip-test-db")
            .run()
            .success();
        let options = format!(
            "{common} --port={} --bind-address=127.0.0.1 --socket={dir}/socket --skip-name-resolve",
            port.number()
        );
        let program = Program::start(tool("mariadbd", options.split(' ')));
        eventually("it is ready", || {
            program.output().contains("ready for connections")
        });
        Self {
            program,
            port,
            folder,
        }
    }

    pub fn sql(&self, sql: &str) -> String {
        let words = ["--no-defaults", "--socket=socket", "-uroot", "-NBe", sql];
        tool("mariadb", words).cwd(&self.folder).run().success()
    }
}
