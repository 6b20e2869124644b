//! A connection on its own, for starting up and for commands.

use anyhow::ensure;
use sqlx::{Connection, PgConnection, Row};
use tokio::time::timeout;

use super::{
    connector::{Connector, no_server},
    deadline::{SHORT_WAIT, within},
    outage::{Outage, OutageCause},
    session::Session,
};

/// The schema uses `trim_scale` and `gen_random_uuid`.
const OLDEST_VERSION: u32 = 13;

/// Makes sure that the address is one that can be worked with. The caller sets a deadline on what
/// it then does.
pub async fn connect(connector: &Connector) -> anyhow::Result<PgConnection> {
    let mut conn = connector.log_in().await.map_err(|it| blame(connector, it.into()))?;
    let version = conn.server_version_num().map_or(OLDEST_VERSION, |number| number / 10_000);
    ensure!(
        version >= OLDEST_VERSION,
        "database.url leads to Postgres {version}; upgrade it to {OLDEST_VERSION} or later"
    );
    let set_up = async {
        // Before any setting, which such a pooler would leave on a server for the merchant's app.
        refuse_a_shared_server(connector, &mut conn).await?;
        within(SHORT_WAIT, Session::General.set_up(&mut conn)).await?;
        let query = "select current_setting('session_replication_role') <> 'replica'";
        within(SHORT_WAIT, sqlx::query_scalar(query).fetch_one(&mut conn)).await
    };
    let triggers_fire: bool = set_up.await.map_err(|error| blame(connector, error))?;
    ensure!(
        triggers_fire,
        "session_replication_role is `replica` for this role, so no trigger would fire and no row \
         would come due; have an administrator reset it"
    );
    Ok(conn)
}

fn blame(connector: &Connector, error: sqlx::Error) -> anyhow::Error {
    let options = connector.options();
    let (host, port) = (options.get_host(), options.get_port());
    // The URL may not say in so many words which sslmode is in force.
    let is_tls = Outage::of(&error).is_some_and(|outage| outage.cause == OutageCause::Tls);
    let setting = connector.advice().filter(|_| is_tls).unwrap_or_else(|| "database.url".into());
    anyhow::Error::new(error)
        .context(format!("cannot connect to Postgres at {host}:{port} ({setting})"))
}

async fn refuse_a_shared_server(
    connector: &Connector,
    conn: &mut PgConnection,
) -> sqlx::Result<()> {
    let mut other = connector.log_in().await?;
    let shared = timeout(SHORT_WAIT, share_a_server(conn, &mut other)).await;
    if shared.map_err(|_| no_server())?? {
        let why = "it leads to a pooler in transaction mode, which breaks LISTEN, session settings \
                   and prepared statements";
        return Err(OutageCause::BadAddress.saying(why).into());
    }
    within(SHORT_WAIT, other.close()).await
}

/// While `other` holds a server, a transaction pooler has either given it `conn`'s, or must soon
/// give `conn` another.
async fn share_a_server(conn: &mut PgConnection, other: &mut PgConnection) -> sqlx::Result<bool> {
    let server = async |conn: &mut PgConnection| {
        sqlx::raw_sql("select pg_backend_pid()").fetch_one(conn).await?.try_get::<i32, _>(0)
    };
    let first = server(conn).await?;
    for _ in 0..3 {
        let mut held = other.begin().await?;
        let shared = server(&mut held).await? == first || server(conn).await? != first;
        held.rollback().await?;
        if shared {
            return Ok(true);
        }
    }
    Ok(false)
}
