//! The connection that a command works on.

use sqlx::PgConnection;

use crate::{
    config::Settings,
    db::{self, Connector, schema},
};

/// A connection to a database whose schema is this binary's.
pub async fn connect(settings: &Settings) -> anyhow::Result<PgConnection> {
    let mut conn = db::connect(&Connector::new(&settings.database)).await?;
    schema::require_current(&mut conn).await?;
    Ok(conn)
}
