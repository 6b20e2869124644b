//! The orders that a run takes in whatever their day: those that have changed since they were
//! audited, and those whose outcome is still awaited.

use serde::Serialize;
use sqlx::{PgConnection, types::Json};

use crate::{
    audit::rules::{Days, Line},
    model::{Time, kind::Kind, span::LIST_RETENTION, transaction::AccountId},
};

/// Adds the orders that have changed, and returns when the oldest that is due was made.
pub async fn gather(
    conn: &mut PgConnection,
    days: Days,
    default: &AccountId,
) -> sqlx::Result<Option<Time>> {
    let (Days { first, last }, retention) = (days, LIST_RETENTION);
    let gather = named!(query, sql!("gather_due"), first, last, default, retention);
    gather.persistent(false).execute(&mut *conn).await?;
    sqlx::query_scalar("select min(created_at) from reconciler.audit_due").fetch_one(conn).await
}

/// An order that stays due after a run.
#[derive(Serialize)]
pub struct StillDue {
    kind: Kind,
    account_id: AccountId,
    reference: String,
    order_name: String,
    created_at: Option<Time>,
    /// Otherwise it is given up after a week, so that it does not keep every day incomplete.
    is_checked: bool,
}

impl StillDue {
    pub fn new(line: &Line, account: &AccountId, is_checked: bool) -> Option<Self> {
        let order = line.order.as_ref()?;
        Some(Self {
            kind: line.kind,
            account_id: account.clone(),
            reference: order.reference.clone(),
            order_name: order.key.name()?,
            created_at: order.created_at,
            is_checked,
        })
    }
}

/// All others have been audited.
pub async fn keep_only(conn: &mut PgConnection, orders: &[StillDue]) -> sqlx::Result<()> {
    let keep = named!(query, sql!("keep_due"), orders = Json(orders));
    keep.persistent(false).execute(conn).await.map(drop)
}
