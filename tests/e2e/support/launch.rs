//! Starting a balancer in other than the usual way: `Balancer::with(config).env(..).start()`.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use tempfile::TempDir;

use super::balancer::Balancer;
use super::command::{binary, clean_command, spawn};

#[must_use]
pub struct Launch {
    folder: TempDir,
    config: PathBuf,
    binary: PathBuf,
    wrapper: Vec<OsString>,
    args: Vec<OsString>,
    env: Vec<(OsString, OsString)>,
}

impl Launch {
    pub(super) fn new(config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("lb.toml");
        fs::write(&path, with_json_log(config)).unwrap();
        Self {
            folder,
            config: path,
            binary: binary(),
            wrapper: Vec::new(),
            args: vec!["run".into()],
            env: Vec::new(),
        }
    }

    /// The temporary folder that holds `lb.toml` and is the balancer's working directory.
    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    /// Runs on a file that the test has made, instead of `lb.toml`. It may be relative to `dir`.
    pub fn config_path(mut self, path: impl AsRef<Path>) -> Self {
        self.config = self.folder.path().join(path);
        self
    }

    pub fn binary(mut self, path: impl Into<PathBuf>) -> Self {
        self.binary = path.into();
        self
    }

    /// Replaces `run`; `--config PATH` follows.
    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.args = args.into_iter().map(|arg| arg.as_ref().into()).collect();
        self
    }

    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name.as_ref().into(), value.as_ref().into()));
        self
    }

    /// Puts these words before the binary. The command should `exec` it, so that the pid holds.
    pub fn wrapper(mut self, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.wrapper
            .extend(words.into_iter().map(|word| word.as_ref().into()));
        self
    }

    pub fn file_limit(self, soft: u64, hard: u64) -> Self {
        let script = format!("ulimit -S -n {soft} && ulimit -H -n {hard} && exec \"$@\"");
        self.wrapper(["sh", "-c", &script, "sh"])
    }

    /// Starts it and waits for `ready`.
    #[track_caller]
    pub fn start(self) -> Balancer {
        let balancer = self.spawn();
        balancer.wait_log("ready");
        balancer
    }

    /// Starts it and waits for nothing.
    #[track_caller]
    pub fn spawn(self) -> Balancer {
        let mut words = self.wrapper;
        words.push(self.binary.into());
        let mut command = clean_command(&words[0]);
        command
            .args(&words[1..])
            .args(self.args)
            .arg("--config")
            .arg(&self.config);
        command.current_dir(&self.folder).envs(self.env);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        Balancer::adopt(spawn(&mut command), self.folder, self.config)
    }
}

/// Asks for JSON logs unless `config` names a format. Without log settings, no line moves.
pub fn with_json_log(config: &str) -> String {
    let starts = |word| {
        config
            .lines()
            .find(|line| line.trim_start().starts_with(word))
    };
    if ["log.format", "format", "log ="]
        .into_iter()
        .any(|word| starts(word).is_some())
    {
        config.into()
    } else if starts("[log]").is_some() {
        config.replacen("[log]", "[log]\nformat = \"json\"", 1)
    } else if starts("log.").is_some() {
        format!("log.format = \"json\"\n{config}")
    } else {
        format!("{config}\n[log]\nformat = \"json\"\n")
    }
}
