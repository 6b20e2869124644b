//! A PgBouncer in front of a rig's Postgres.

use std::{env, fs, net::TcpStream, os::unix::fs::PermissionsExt};

use url::Url;

use super::{Process, Rig, throwaway, until};

pub struct Bouncer {
    pub url: Url,
    _process: Process,
    _folder: tempfile::TempDir,
}

impl Bouncer {
    pub async fn start(rig: &Rig, settings: &str) -> Self {
        let mut url: Url = rig.url.parse().unwrap();
        let (upstream, port) = (url.port().unwrap(), throwaway::free_port().unwrap());
        let mut folder = tempfile::Builder::new();
        let folder =
            folder.permissions(PermissionsExt::from_mode(0o755)).tempdir_in("/tmp").unwrap();
        let write = |name: &str, text: String| {
            let file = folder.path().join(name);
            fs::write(&file, text).unwrap();
            fs::set_permissions(&file, PermissionsExt::from_mode(0o644)).unwrap();
            file
        };
        let users = write("users", format!("\"postgres\" \"{}\"\n", url.password().unwrap()));
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={upstream}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = md5\nauth_file = {}\n{settings}\n",
            users.display()
        );
        let path = format!("{}:/usr/sbin", env::var("PATH").unwrap());
        let mut command = throwaway::unprivileged("pgbouncer");
        let process = Process::start(command.env("PATH", path).arg(write("settings", settings)));
        until("PgBouncer listens", async || TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
        url.set_port(Some(port)).unwrap();
        Self { url, _process: process, _folder: folder }
    }
}
