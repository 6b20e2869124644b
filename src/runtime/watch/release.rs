//! Ends a replica once a newer release has migrated the schema. It would hold turns and leases that
//! it can no longer use.

use std::time::Duration;

use anyhow::bail;
use tokio::time::sleep;
use tracing::error;

use crate::{db::schema, job::postgres::Postgres};

const EVERY: Duration = Duration::from_secs(5);

/// Returns only with an error.
pub async fn until_outdated(db: Postgres) -> anyhow::Result<()> {
    loop {
        sleep(EVERY).await;
        match db.pool.run(schema::newer_version).await {
            Ok(None) => {}
            Ok(Some(version)) => {
                let fix = "upgrade this replica";
                error!(
                    event = "replica_outdated",
                    version, fix, "it leaves the work to newer replicas"
                );
                bail!(schema::too_new(version));
            }
            Err(error) => db.complain("watching the schema's version", &error),
        }
    }
}
