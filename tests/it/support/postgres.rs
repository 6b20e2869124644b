//! Postgres for the tests: a private cluster if the server is installed, else a container.

use std::{
    env,
    sync::{Arc, Mutex, PoisonError, Weak},
    thread,
};

use sqlx::{AssertSqlSafe, Connection, PgConnection};
use testcontainers::{
    Container, GenericImage, ImageExt, core::IntoContainerPort, runners::SyncRunner,
};

use super::{throwaway, until};

pub struct Server {
    url: String,
    cluster: Option<throwaway::Postgres>,
    container: Option<Container<GenericImage>>,
}

/// The container's client has a runtime of its own, which cannot be entered from a test's.
fn apart<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join().unwrap())
}

impl Server {
    /// Lives for as long as some test is using it.
    pub fn shared() -> Arc<Self> {
        static SHARED: Mutex<Weak<Server>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        let server = shared.upgrade().unwrap_or_else(|| Arc::new(Self::start()));
        *shared = Arc::downgrade(&server);
        server
    }

    pub fn start() -> Self {
        if throwaway::server_binaries().is_some()
            && !env::var("TEST_POSTGRES").is_ok_and(|choice| choice == "container")
        {
            let cluster = throwaway::Postgres::start().unwrap();
            return Self { url: cluster.url.clone(), cluster: Some(cluster), container: None };
        }
        let (image, port, password) = (
            throwaway::image(),
            throwaway::free_port().unwrap(),
            format!("{:x}", fastrand::u128(..)),
        );
        let (name, tag) = image.rsplit_once(':').unwrap_or((&image, "latest"));
        // A fixed port, so that it is the same after a restart.
        let request = GenericImage::new(name, tag)
            .with_env_var("POSTGRES_PASSWORD", &password)
            .with_mapped_port(port, 5432.tcp());
        let container =
            apart(|| request.with_cmd(["postgres", "-c", "max_connections=400"]).start());
        let container = container.expect("found neither Postgres's server programs nor a container engine; scripts/test installs Postgres");
        Self {
            url: format!("postgres://postgres:{password}@127.0.0.1:{port}/postgres"),
            cluster: None,
            container: Some(container),
        }
    }

    /// Returns its URL.
    pub async fn new_database(&self) -> String {
        until("Postgres accepts connections", async || {
            PgConnection::connect(&self.url).await.is_ok()
        })
        .await;
        let name = format!("test_{:x}", fastrand::u64(..));
        let mut conn = PgConnection::connect(&self.url).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(format!("create database {name}")))
            .execute(&mut conn)
            .await
            .unwrap();
        format!("{}{name}", self.url.trim_end_matches("postgres"))
    }

    /// Stops it with no goodbye to its clients, so that it must recover when it starts again.
    pub fn crash(&self) {
        self.cluster
            .iter()
            .for_each(|cluster| cluster.pg_ctl(&["stop", "--mode=immediate"]).unwrap());
        self.container
            .iter()
            .for_each(|container| apart(|| container.stop_with_timeout(Some(0)).unwrap()));
    }

    pub fn recover(&self) {
        self.cluster.iter().for_each(|cluster| cluster.pg_ctl(&["start"]).unwrap());
        self.container.iter().for_each(|container| apart(|| container.start().unwrap()));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let container = self.container.take();
        apart(|| drop(container));
    }
}
