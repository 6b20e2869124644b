//! Finds what a person asks about.

use sqlx::PgConnection;

use super::payments::StoredPayment;
use crate::domain::{
    invoice::Number,
    kind::Kind,
    transaction::{AccountId, Transaction, TransactionId},
};

/// What a person knows of a transaction.
pub struct Search<'a> {
    pub reference: &'a str,
    pub kind: Option<Kind>,
    pub account: Option<&'a AccountId>,
    pub id: Option<TransactionId>,
}

/// By reference; failing that, by the merchant's reference or Singapay's id, which have no index.
pub async fn transactions(
    conn: &mut PgConnection,
    search: &Search<'_>,
) -> sqlx::Result<Vec<Transaction>> {
    for query in [
        "select * from reconciler.transactions t
         where reference = $1 or reconciler.is_on_number(t, reconciler.trimmed($1)) order by id",
        "select * from reconciler.transactions
         where $1 in (merchant_reference, singapay_id) order by id",
    ] {
        let mut rows: Vec<Transaction> =
            sqlx::query_as(query).bind(search.reference).fetch_all(&mut *conn).await?;
        rows.retain(|row| {
            search.kind.is_none_or(|kind| kind == row.terms.kind)
                && search.id.is_none_or(|id| id == row.id)
                && search.account.is_none_or(|account| Some(account) == row.terms.account.as_ref())
        });
        if !rows.is_empty() {
            return Ok(rows);
        }
    }
    Ok(Vec::new())
}

/// The newest entries on a VA number or link, in any account, and the one that `owner`
/// owns.
pub async fn payments_on_number(
    conn: &mut PgConnection,
    kind: Kind,
    number: &Number,
    owner: TransactionId,
) -> sqlx::Result<Vec<StoredPayment>> {
    named!(
        query_as,
        "(select * from reconciler.payments where reference = :number and kind = :kind
          order by at desc limit 50)
         union
         select * from reconciler.payments where transaction_id = :owner and reference = :number
         order by at desc",
        number,
        kind,
        owner,
    )
    .fetch_all(conn)
    .await
}

/// The newest entries with this number; failing that, with this name or id of
/// Singapay's, which have no index.
pub async fn payments(
    conn: &mut PgConnection,
    text: &str,
    kind: Option<Kind>,
    account: Option<&AccountId>,
) -> sqlx::Result<Vec<StoredPayment>> {
    for by_number in [true, false] {
        let query = named!(
            query_as,
            "select * from reconciler.payments
             where case when :by_number then reference = :text
                     else :text in (merchant_reference, entry_id) end
                 and coalesce(kind = :kind, true) and coalesce(account_id = :account, true)
             order by at desc limit 50",
            by_number,
            text = Number::new(text),
            kind,
            account,
        );
        let found = query.persistent(false).fetch_all(&mut *conn).await?;
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Ok(Vec::new())
}
