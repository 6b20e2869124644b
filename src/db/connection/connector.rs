//! Opens the connections of one process, and keeps what all of them should know.

use std::{cell::RefCell, time::Duration};

use sqlx::{ConnectOptions, PgConnection, postgres::PgConnectOptions};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    deadline::{SHORT_WAIT, within},
    outage::{Outage, OutageCause},
    session::Session,
};
use crate::config::Database;

/// How long each pool keeps to one connection, after Postgres had none to spare.
const CROWDED_FOR: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct SeenOutage {
    pub outage: Outage,
    /// When the work that met it began, and failed.
    pub began: Instant,
    pub at: Instant,
}

pub struct Connector {
    settings: RefCell<Database>,
    /// Cancelled, and replaced, when the connections that are open can no longer be trusted.
    trust: RefCell<CancellationToken>,
    crowded: RefCell<Option<(Outage, Instant)>>,
    outages: watch::Sender<Option<SeenOutage>>,
}

impl Connector {
    pub fn new(settings: &Database) -> Self {
        Self {
            settings: RefCell::new(settings.clone()),
            trust: RefCell::default(),
            crowded: RefCell::default(),
            outages: watch::Sender::new(None),
        }
    }

    pub(super) fn options(&self) -> PgConnectOptions {
        let options = self.settings.borrow().connection.clone();
        let options = options.extra_float_digits(None).disable_statement_logging();
        match options.get_application_name() {
            Some(_) => options,
            None => options.application_name("singapay-reconciler"),
        }
    }

    pub fn differs_from(&self, settings: &Database) -> bool {
        !self.settings.borrow().has_url_of(settings)
    }

    /// For the connections that are opened from now on.
    pub fn replace(&self, settings: Database) {
        self.settings.replace(settings);
    }

    pub(super) fn advice(&self) -> Option<String> {
        self.settings.borrow().advice.clone()
    }

    pub(super) async fn open(&self, session: Session) -> Result<PgConnection, Outage> {
        let mut conn = self.log_in().await?;
        // A pooler lets a client in at once, and has its first statement wait for a server.
        match timeout(SHORT_WAIT, session.set_up(&mut conn)).await {
            Ok(set_up) => set_up.map(|()| conn).map_err(|error| Outage::of_login(&error)),
            Err(_) => Err(no_server()),
        }
    }

    /// After a failure the address is read again, for a password may have been changed. The old one
    /// is given up only for one that works.
    pub(super) async fn log_in(&self) -> Result<PgConnection, Outage> {
        let outage = match self.try_to_log_in().await {
            Ok(conn) => return Ok(conn),
            Err(outage) => outage,
        };
        let mut settings = self.settings.borrow().clone();
        match settings.reload() {
            Ok(false) => {
                self.replace(settings);
                Err(outage)
            }
            Ok(true) => {
                let conn = Self::new(&settings).try_to_log_in().await?;
                self.replace(settings);
                self.distrust();
                Ok(conn)
            }
            Err(why) => {
                let error = format!("{}, and {why}", outage.error);
                Err(Outage { fix: outage.fix, ..outage.cause.saying(error) })
            }
        }
    }

    async fn try_to_log_in(&self) -> Result<PgConnection, Outage> {
        let options = self.options();
        within(SHORT_WAIT, options.connect()).await.map_err(|error| {
            unreadable_certificate(&options, &error).unwrap_or_else(|| Outage::of_login(&error))
        })
    }

    pub(super) fn trust(&self) -> CancellationToken {
        self.trust.borrow().clone()
    }

    pub(super) fn distrust(&self) {
        self.trust.take().cancel();
    }

    pub(super) fn note_crowding(&self, outage: Outage) {
        self.crowded.replace(Some((outage, Instant::now())));
    }

    /// Why each pool keeps to one connection, while it does.
    pub fn crowding(&self) -> Option<Outage> {
        let crowded = self.crowded.borrow();
        crowded.as_ref().filter(|(_, at)| at.elapsed() < CROWDED_FOR).map(|(why, _)| why.clone())
    }

    pub(super) fn report(&self, outage: Outage, began: Instant) {
        self.outages.send_replace(Some(SeenOutage { outage, began, at: Instant::now() }));
    }

    /// The last outage that any work has met.
    pub fn outages(&self) -> watch::Receiver<Option<SeenOutage>> {
        self.outages.subscribe()
    }
}

pub(super) fn no_server() -> Outage {
    OutageCause::Crowded.saying(
        "the login succeeded but nothing more was answered, as when a pooler has no server free",
    )
}

/// sqlx reports a file that it cannot read as it would a socket that is not there.
fn unreadable_certificate(options: &PgConnectOptions, error: &sqlx::Error) -> Option<Outage> {
    let sqlx::Error::Io(error) = error else { return None };
    let url = options.to_url_lossy();
    let mut files = url.query_pairs().filter(|(name, _)| name.starts_with("ssl"));
    let (name, path) = files.find_map(|(name, value)| {
        let path = value.strip_prefix("file: ")?.to_owned();
        (std::fs::read(&path).err()?.kind() == error.kind()).then_some((name, path))
    })?;
    Some(Outage {
        fix: "correct the path in database.url, or let this user read the file",
        ..OutageCause::BadAddress.saying(format!("cannot read {name} {path}: {error}"))
    })
}
