//! What a replica tells the database about its settings, and what the fleet has learned.

use std::time::Duration;

use sqlx::PgConnection;
use strum::VariantArray;

use super::types::interval;
use crate::{
    config::Policies,
    model::{
        kind::{Kind, VaRoute},
        status::Status,
    },
};

/// Copies the first checks to where the triggers read them, and reschedules the rows that were
/// waiting on other values.
pub async fn publish_first_checks(
    conn: &mut PgConnection,
    policies: &Policies,
) -> sqlx::Result<()> {
    #[derive(sqlx::Encode)]
    struct FirstCheck {
        kind: Kind,
        status: Status,
        delay: Duration,
    }
    composite!(FirstCheck, "reconciler.first_checks");

    let mut first_checks = Vec::new();
    for &kind in Kind::VARIANTS {
        let policy = &policies[kind];
        let rechecks =
            policy.recheck.iter().filter_map(|(status, delays)| Some((*status, *delays.first()?)));
        for (status, delay) in rechecks.chain([(Status::Pending, policy.pace.first_check)]) {
            first_checks.push(FirstCheck { kind, status, delay: interval(delay) });
        }
    }
    sqlx::query("select from reconciler.fleet for update").execute(&mut *conn).await?;
    named!(query, sql!("publish_first_checks"), first_checks).execute(conn).await.map(drop)
}

/// Returns whether events were being queued before.
pub async fn publish_callbacks(conn: &mut PgConnection, wanted: bool) -> sqlx::Result<bool> {
    let changed = sqlx::query("update reconciler.fleet set callbacks = $1 where callbacks <> $1")
        .bind(wanted)
        .execute(conn)
        .await?;
    Ok(wanted != (changed.rows_affected() > 0))
}

/// New settings may have ended the cause: a word for a status, a mapping, a wait, a webhook's
/// limits, or a default account.
pub async fn retry_what_settings_may_mend(
    conn: &mut PgConnection,
    has_default_account: bool,
) -> sqlx::Result<()> {
    sqlx::query(
        "update reconciler.transactions
         set revision = revision + 1,
             write_due_at = case when write_due_at is not null then now() end,
             next_check_at = case when review_reason = 'invalid'
                 then greatest(now(), not_before) else next_check_at end
         where id in (
             select id from reconciler.transactions
             where review_reason in ('write_failed', 'unmapped_status')
                or review_reason = 'invalid' and $1 and error_code = 'no_account'
                or write_due_at > now() and (error_code = 'mapping_in_doubt'
                    or webhook_state = 'untried' or write_from > now())
             for no key update skip locked)",
    )
    .bind(has_default_account)
    .execute(conn)
    .await
    .map(drop)
}

pub async fn va_route(conn: &mut PgConnection) -> sqlx::Result<Option<VaRoute>> {
    sqlx::query_scalar("select va_route from reconciler.fleet").fetch_one(conn).await
}

pub async fn remember_va_route(conn: &mut PgConnection, route: VaRoute) -> sqlx::Result<()> {
    sqlx::query("update reconciler.fleet set va_route = $1 where va_route is distinct from $1")
        .bind(route)
        .execute(conn)
        .await
        .map(drop)
}
