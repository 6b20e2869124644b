//! A script from `tests/fixtures`, served by PHP's own web server.

use std::{fs, net::TcpStream, os::unix::process::CommandExt, process::Command};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};

use super::{Process, Value, throwaway, until};

pub struct Php {
    pub address: String,
    /// The script adds a line of JSON for each thing that it hears or does.
    heard: tempfile::NamedTempFile,
    server: Process,
}

impl Php {
    pub async fn start(script: &str, variables: &[(&str, &str)]) -> Self {
        let address = format!("127.0.0.1:{}", throwaway::free_port().unwrap());
        let heard = tempfile::NamedTempFile::new().unwrap();
        let script = format!("{}/tests/fixtures/{script}", env!("CARGO_MANIFEST_DIR"));
        let mut command = Command::new("php");
        command.args(["-S", &address, &script]).process_group(0);
        let server = Process::start(command.env("HEARD", heard.path()).envs(variables.to_vec()));
        until("PHP listens", async || TcpStream::connect(&address).is_ok()).await;
        Self { address, heard, server }
    }

    pub fn heard(&self) -> Vec<Value> {
        let lines = fs::read_to_string(&self.heard).unwrap();
        let whole = lines.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole.map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// With any workers that it has started.
impl Drop for Php {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.server.id().cast_signed()), Signal::SIGKILL);
    }
}
