//! Our copy of the merchant's rows. Matching keeps those on its numbers up to date, and the audit
//! those of its days.

use serde::Serialize;
use sqlx::{PgConnection, types::Json};

use crate::{
    config::Source,
    model::{
        Time, channel::AccountChannel, entry::Number, kind::Kind, merchant_row::MerchantRow,
        money::Amount, source_link::Fingerprint, transaction::AccountId,
    },
};

#[derive(Serialize)]
pub struct Copied<'a> {
    key: &'a str,
    fingerprint: Option<&'a Fingerprint>,
    meaning: &'static str,
    merchant_status: Option<&'a str>,
    readable: bool,
    kind: Kind,
    account_id: AccountId,
    pub number: Number,
    amount: Option<Amount>,
    merchant_reference: Option<&'a str>,
    created_at: Option<Time>,
    expires_at: Option<Time>,
    options: Option<&'a str>,
}

impl<'a> Copied<'a> {
    /// `None` if the row cannot be read.
    pub fn new(key: &'a str, row: &'a MerchantRow) -> Option<Self> {
        let terms = row.terms.as_ref().ok()?;
        let account = terms.account_or(&AccountId::default());
        Some(Self {
            readable: true,
            amount: terms.amount,
            merchant_reference: terms.merchant_reference.as_deref(),
            created_at: row.created_at,
            expires_at: terms.expires_at,
            options: terms.options.as_deref(),
            ..Self::unreadable(
                key,
                row,
                &AccountChannel { kind: terms.kind, account },
                terms.number(),
            )
        })
    }

    /// It is taken at its widest: it may be in `channel`, for any amount, and of any age.
    pub fn unreadable(
        key: &'a str,
        row: &'a MerchantRow,
        channel: &AccountChannel,
        number: Number,
    ) -> Self {
        Self {
            key,
            fingerprint: row.fingerprint.as_ref(),
            meaning: row.meaning.into(),
            merchant_status: row.merchant_status.as_deref(),
            readable: false,
            kind: channel.kind,
            account_id: channel.account.clone(),
            number,
            amount: None,
            merchant_reference: None,
            created_at: row.created_at.or(Some(Time::UNIX_EPOCH)),
            expires_at: None,
            options: None,
        }
    }
}

/// `is_first_copy`: a row that is new to our copy may be old to the merchant.
pub async fn save(
    conn: &mut PgConnection,
    source: &Source,
    rows: &[Copied<'_>],
    read_at: Time,
    is_first_copy: bool,
) -> sqlx::Result<()> {
    let (mapping, source, rows) = (source.mapping_hash(), &source.name, Json(rows));
    let save =
        named!(query, sql!("save_merchant_orders"), source, mapping, rows, read_at, is_first_copy);
    save.persistent(false).execute(conn).await.map(drop)
}

/// The keys and numbers of the rows that were pending when last seen.
pub async fn pending(
    conn: &mut PgConnection,
    source: &str,
    numbers: &[Number],
) -> sqlx::Result<Vec<(String, Number)>> {
    let query = sqlx::query_as(
        "select source_key, number from reconciler.merchant_orders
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
        "delete from reconciler.merchant_orders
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
