//! A child process whose output can be read while it runs.

use std::{
    fs,
    io::PipeWriter,
    process::{Child, Command, Stdio},
    thread,
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::until;

pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

fn events(log: &str, name: &str) -> Vec<Value> {
    log.lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .filter(|line| line["event"] == name)
        .collect()
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::start_with(command, None)
    }

    /// With its stderr in `pipe`, if one is given.
    pub fn start_with(command: &mut Command, pipe: Option<PipeWriter>) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let child = command
            .stdin(Stdio::null())
            .stdout(stdout.reopen().unwrap())
            .stderr(pipe.map_or_else(|| stderr.reopen().unwrap().into(), Stdio::from))
            .spawn();
        Self {
            child: child.unwrap_or_else(|error| {
                panic!(
                    "cannot start {:?}, which scripts/test installs: {error}",
                    command.get_program()
                )
            }),
            stdout,
            stderr,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(&self.stdout).unwrap()
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    pub fn events(&self, name: &str) -> Vec<Value> {
        events(&self.stderr(), name)
    }

    /// Waits for the first log line of this event.
    pub async fn logged(&self, name: &str) -> Value {
        until(&format!("`{name}` is logged"), async || !self.events(name).is_empty()).await;
        self.events(name).remove(0)
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id().cast_signed()), signal).unwrap();
    }

    pub async fn finish(mut self) -> Finished {
        until("the process ends", async || self.child.try_wait().unwrap().is_some()).await;
        Finished {
            code: self.child.wait().unwrap().code(),
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }

    pub async fn stop(self) -> Finished {
        self.signal(Signal::SIGTERM);
        self.finish().await.ok()
    }
}

/// Dropping it is `kill -9`.
impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let log = self.stderr();
            let lines: Vec<_> =
                log.lines().filter(|line| !line.contains(r#""settled""#)).take(40).collect();
            eprintln!("--- process {}\n{}", self.id(), lines.join("\n"));
        }
    }
}

impl Finished {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        assert_eq!(self.events("database_error"), [] as [Value; 0]);
        self
    }

    #[track_caller]
    pub fn failed(self, code: i32, saying: &str) -> Self {
        assert!(
            self.code == Some(code) && self.says(saying),
            "expected exit {code} and {saying:?}: {self:#?}"
        );
        self
    }

    pub fn says(&self, text: &str) -> bool {
        self.stdout.contains(text) || self.stderr.contains(text)
    }

    pub fn events(&self, name: &str) -> Vec<Value> {
        events(&self.stderr, name)
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}
