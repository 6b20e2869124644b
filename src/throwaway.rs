//! A Postgres that lasts as long as this process: for the demo, the tests and the benchmark.

use std::{
    env,
    ffi::OsStr,
    fs,
    net::TcpListener,
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, ensure};
use nix::unistd::{Uid, User};
use ring::rand::{self, SystemRandom};

pub struct Postgres {
    pub url: String,
    /// Where it came from, for a person.
    pub origin: String,
    cluster: Option<Cluster>,
    janitor: Child,
}

struct Cluster {
    binaries: PathBuf,
    directory: PathBuf,
}

/// The folder with `initdb`, `pg_ctl` and `postgres`, wherever this system keeps them.
pub fn server_binaries() -> Option<PathBuf> {
    let on_path = env::var_os("PATH")
        .map(|path| env::split_paths(&path).collect::<Vec<_>>())
        .unwrap_or_default();
    let mut packaged: Vec<_> =
        ["/usr/lib/postgresql", "/usr", "/opt/homebrew/opt", "/usr/local/opt"]
            .iter()
            .filter_map(|parent| fs::read_dir(parent).ok())
            .flat_map(|entries| entries.flatten().map(|entry| entry.path().join("bin")))
            .collect();
    packaged.sort_by(|a, b| b.cmp(a));
    on_path.into_iter().chain(packaged).find(|folder| {
        ["initdb", "pg_ctl", "postgres"].iter().all(|tool| folder.join(tool).is_file())
    })
}

pub fn image() -> String {
    env::var("RECONCILER_POSTGRES_IMAGE").unwrap_or_else(|_| "postgres:17-alpine".into())
}

pub fn free_port() -> anyhow::Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Postgres and PgBouncer refuse to run as root.
pub fn unprivileged(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    if let Some(user) = stand_in_for_root() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command.current_dir("/");
    command
}

fn stand_in_for_root() -> Option<User> {
    ["postgres", "nobody"]
        .iter()
        .filter(|_| Uid::effective().is_root())
        .find_map(|name| User::from_name(name).ok()?)
}

impl Postgres {
    /// A private cluster if the server is installed, and otherwise a container.
    pub fn start() -> anyhow::Result<Self> {
        let (port, password) = (
            free_port()?,
            hex::encode(
                rand::generate::<[u8; 16]>(&SystemRandom::new())
                    .ok()
                    .context("no random numbers")?
                    .expose(),
            ),
        );
        let url = format!("postgres://postgres:{password}@127.0.0.1:{port}/postgres");
        if let Some(binaries) = server_binaries() {
            return Self::private_cluster(binaries, url, port, &password);
        }
        let engine = ["docker", "podman"]
            .into_iter()
            .find(|engine| run(Command::new(engine).arg("info")).is_ok());
        let engine = engine.context(
            "found neither Postgres's server programs nor Docker or Podman; install Postgres (on \
             Debian or Ubuntu: apt-get install postgresql)",
        )?;
        let name = format!("singapay-reconciler-{port}");
        let janitor =
            janitor(Command::new("sh"), r#""$1" rm --force --volumes "$2""#, [engine, &name])?;
        let postgres = Self {
            url,
            origin: format!("a {engine} container of {}", image()),
            cluster: None,
            janitor,
        };
        let publish = format!("127.0.0.1:{port}:5432");
        let arguments = [
            "run",
            "--detach",
            "--name",
            &name,
            "--publish",
            &publish,
            "--env",
            "POSTGRES_PASSWORD",
            &image(),
        ];
        run(Command::new(engine).args(arguments).env("POSTGRES_PASSWORD", password))?;
        Ok(postgres)
    }

    fn private_cluster(
        binaries: PathBuf,
        url: String,
        port: u16,
        password: &str,
    ) -> anyhow::Result<Self> {
        // Root's own TMPDIR may be closed to the user who stands in for it.
        let owner = stand_in_for_root();
        let open_to_all = |folder: &Path| {
            fs::metadata(folder).is_ok_and(|folder| folder.permissions().mode() & 1 == 1)
        };
        let parent = Some(env::temp_dir())
            .filter(|folder| owner.is_none() || folder.ancestors().all(open_to_all));
        let mut folder = tempfile::Builder::new();
        let directory = folder
            .prefix("singapay-reconciler-")
            .permissions(PermissionsExt::from_mode(0o700))
            .tempdir_in(parent.unwrap_or("/tmp".into()))?
            .keep();
        let (data, password_file) = (directory.join("data"), directory.join("password"));
        fs::write(&password_file, password)?;
        for path in [&directory, &password_file] {
            chown(path, owner.as_ref().map(|user| user.uid.as_raw()), None)?;
        }

        let cleanup = r#""$1/pg_ctl" stop --pgdata "$2/data" --mode immediate; rm -rf "$2""#;
        let janitor = janitor(unprivileged("sh"), cleanup, [&binaries, &directory])?;
        let mut initdb = unprivileged(binaries.join("initdb"));
        initdb.args([
            "--username=postgres",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C",
            "--no-sync",
        ]);
        initdb.arg("--pwfile").arg(password_file).arg(&data);
        let origin = format!("a private cluster from {}", binaries.display());
        let postgres =
            Self { url, origin, cluster: Some(Cluster { binaries, directory }), janitor };
        run(&mut initdb)?;
        let settings = format!(
            "port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = \
             ''\nmax_connections = 400\n"
        );
        fs::write(data.join("postgresql.auto.conf"), settings)?;
        postgres.pg_ctl(&["start"])?;
        Ok(postgres)
    }

    pub fn pg_ctl(&self, arguments: &[&str]) -> anyhow::Result<()> {
        let Cluster { binaries, directory } =
            self.cluster.as_ref().context("this Postgres is not a private cluster")?;
        let log = directory.join("log");
        let mut pg_ctl = unprivileged(binaries.join("pg_ctl"));
        run(pg_ctl
            .args(arguments)
            .arg("--pgdata")
            .arg(directory.join("data"))
            .arg("--log")
            .arg(&log))
        .with_context(|| {
            format!("Postgres's log says: {}", fs::read_to_string(log).unwrap_or_default())
        })
    }
}

/// Runs `cleanup` when its input closes, which happens however this process ends.
fn janitor(
    mut shell: Command,
    cleanup: &str,
    arguments: [impl AsRef<OsStr>; 2],
) -> anyhow::Result<Child> {
    shell
        .args(["-c", &format!("trap '' INT TERM HUP; read -r _; {cleanup}"), "janitor"])
        .args(arguments);
    Ok(shell
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?)
}

fn run(command: &mut Command) -> anyhow::Result<()> {
    let program = command.get_program().display().to_string();
    let output =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Waiting closes the janitor's input first.
        let _ = self.janitor.wait();
    }
}
