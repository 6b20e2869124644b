//! The merchant's rows that share a number with an order of ours, and have no row with us.

use serde::Serialize;
use sqlx::{PgConnection, types::Json};

use crate::model::{
    Time, channel::AccountChannel, entry::Number, kind::Kind, merchant_row::MerchantRow,
    money::Amount, source_link::Fingerprint, transaction::AccountId,
};

#[derive(Serialize)]
pub struct Untracked<'a> {
    key: &'a str,
    fingerprint: Option<&'a Fingerprint>,
    meaning: &'static str,
    readable: bool,
    kind: Kind,
    account_id: AccountId,
    number: &'a Number,
    amount: Option<Amount>,
    merchant_reference: Option<&'a str>,
    created_at: Time,
    expires_at: Option<Time>,
}

impl<'a> Untracked<'a> {
    /// What cannot be read of the row is taken at its widest: it may be in `channel`, for any
    /// amount, and of any age.
    pub fn new(
        key: &'a str,
        row: &'a MerchantRow,
        channel: &AccountChannel,
        number: &'a Number,
    ) -> Self {
        let terms = row.terms.as_ref().ok();
        Self {
            key,
            fingerprint: row.fingerprint.as_ref(),
            meaning: row.meaning.into(),
            readable: terms.is_some(),
            kind: terms.map_or(channel.kind, |terms| terms.kind),
            account_id: terms.map_or_else(
                || channel.account.clone(),
                |terms| terms.account_or(&AccountId::default()),
            ),
            number,
            amount: terms.and_then(|terms| terms.amount),
            merchant_reference: terms.and_then(|terms| terms.merchant_reference.as_deref()),
            created_at: row.created_at.unwrap_or(Time::UNIX_EPOCH),
            expires_at: terms.and_then(|terms| terms.expires_at),
        }
    }
}

pub async fn save(
    conn: &mut PgConnection,
    source: &str,
    rows: &[Untracked<'_>],
) -> sqlx::Result<()> {
    named!(query, sql!("save_untracked"), source, rows = Json(rows)).execute(conn).await.map(drop)
}

/// The keys and numbers of the rows that were pending when last seen.
pub async fn pending(
    conn: &mut PgConnection,
    source: &str,
    numbers: &[Number],
) -> sqlx::Result<Vec<(String, Number)>> {
    let query = sqlx::query_as(
        "select source_key, number from reconciler.untracked_orders
         where meaning = 'pending' and number = any ($2) and source = $1",
    );
    query.bind(source).bind(numbers).fetch_all(conn).await
}

/// Forgets those of `keys` that were pending on `number`. One that had ended may have been paid
/// there, wherever its row has gone since.
pub async fn forget_pending(
    conn: &mut PgConnection,
    source: &str,
    number: &Number,
    keys: &[&str],
) -> sqlx::Result<()> {
    named!(
        query,
        "delete from reconciler.untracked_orders
         where source = :source and number = :number and source_key = any (:keys)
             and meaning = 'pending'",
        source,
        number,
        keys,
    )
    .execute(conn)
    .await
    .map(drop)
}
