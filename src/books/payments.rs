//! The entries read from Singapay's lists, and the order that each one paid.

use std::collections::{HashMap, HashSet};

use serde::Serialize;
use sqlx::{FromRow, PgConnection, Row, postgres::PgRow, types::Json};

use crate::{
    db::{
        details,
        types::{counter, merchant_row, report},
    },
    matching::{OrderId, OwnPayment, Ownership},
    model::{
        Time,
        answer::{Answer, Record},
        channel::AccountChannel,
        entry::{Entry, EntryId, Number, PaymentId},
        kind::Kind,
        payee::BankAccount,
        span::Span,
        text::Text,
        transaction::{AccountId, Transaction, TransactionId},
    },
};

/// An entry of our copy.
pub struct StoredPayment {
    pub id: PaymentId,
    pub kind: Kind,
    pub account: AccountId,
    pub entry: Entry,
    pub changed_at: Time,
    pub interchangeable: bool,
    pub transaction_id: Option<TransactionId>,
    /// The source and key of the merchant's row that owns it.
    pub merchant_row: Option<(String, String)>,
}

impl StoredPayment {
    /// What it says to the row that owns it, which is in `account`.
    pub fn answer_to(&self, owner: &Transaction, account: &AccountId) -> Option<Answer> {
        let had_before =
            self.account != *account || self.transaction_id.is_some_and(|id| id != owner.id);
        OwnPayment { entry: &self.entry, interchangeable: self.interchangeable, had_before }
            .answer_to(owner)
    }
}

impl FromRow<'_, PgRow> for StoredPayment {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let reference: Number = row.try_get("reference")?;
        let record = Record {
            status: row.try_get("status")?,
            report: report(row)?,
            reference: Some(Text::new(reference.as_str())),
            made_at: None,
            gross_amount: row.try_get("gross_amount")?,
            foreign_currency: row.try_get("foreign_currency")?,
            details: details::of(row)?,
            payee: None,
        };
        Ok(Self {
            id: row.try_get("id")?,
            kind: row.try_get("kind")?,
            account: row.try_get("account_id")?,
            entry: Entry {
                id: EntryId(row.try_get("entry_id")?),
                reference,
                merchant_reference: row.try_get("merchant_reference")?,
                listed_at: row.try_get("listed_at")?,
                made_at: row.try_get("made_at")?,
                open_until: row.try_get("open_until")?,
                record,
            },
            changed_at: row.try_get("changed_at")?,
            interchangeable: row.try_get("interchangeable")?,
            transaction_id: row.try_get("transaction_id")?,
            merchant_row: merchant_row(row)?,
        })
    }
}

/// Stores entries that were asked for at `asked_at`, from a list or a single inquiry, and queues the
/// numbers that they change, but for `not_yet`. Returns when the last was stored as it is now.
pub async fn store(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    entries: &[Entry],
    asked_at: Time,
    not_yet: Option<&Number>,
    own_accounts: &[BankAccount],
) -> sqlx::Result<Option<Time>> {
    #[derive(Serialize)]
    struct Listed<'a> {
        #[serde(flatten)]
        entry: &'a Entry,
        details: Option<String>,
        payee_bank: Option<&'a Text>,
        payee_digits: Option<Text>,
        payee_is_own: Option<bool>,
    }
    let (AccountChannel { kind, account }, Some(last)) = (channel, entries.last()) else {
        return Ok(None);
    };
    let mut seen = HashSet::new();
    let entries = entries.iter().filter(|entry| seen.insert(&entry.id));
    let entries = Vec::from_iter(entries.map(|entry| {
        let payee = entry.record.payee.as_deref().filter(|_| kind.is_payout());
        Listed {
            entry,
            // Only an invoice's row is answered from our copy, and so gets its webhook from it.
            details: entry
                .record
                .details
                .as_deref()
                .filter(|_| kind.is_invoice())
                .map(details::to_text),
            payee_bank: payee.and_then(|payee| payee.bank.as_ref()),
            payee_digits: payee.map(|payee| payee.account.last_digits()),
            payee_is_own: payee.map(|payee| own_accounts.contains(&payee.account)),
        }
    }));
    named!(query, sql!("store_page"), kind, account, asked_at, entries = Json(entries), not_yet)
        .execute(&mut *conn)
        .await?;
    named!(
        query_scalar,
        "select changed_at from reconciler.payments
         where kind = :kind and account_id = :account and entry_id = :last",
        kind,
        account,
        last = &last.id.0,
    )
    .fetch_optional(conn)
    .await
}

pub async fn by_id(
    conn: &mut PgConnection,
    ids: &[PaymentId],
) -> sqlx::Result<HashMap<PaymentId, StoredPayment>> {
    let query =
        sqlx::query_as::<_, StoredPayment>("select * from reconciler.payments where id = any ($1)");
    let stored = query.bind(ids).fetch_all(conn).await?;
    Ok(stored.into_iter().map(|stored| (stored.id, stored)).collect())
}

/// Fails with `RowNotFound`, and with it the caller's transaction, unless every payment was still
/// nobody's. The payments are then yet to be applied to their owners' rows.
pub async fn give(conn: &mut PgConnection, owners: &[&Ownership]) -> sqlx::Result<()> {
    #[derive(sqlx::Encode)]
    struct Given {
        payment: PaymentId,
        ours: Option<TransactionId>,
        theirs: Option<i64>,
        firm: bool,
        interchangeable: bool,
    }
    composite!(Given, "reconciler.ownership");

    let rows = owners.iter().map(|&&Ownership { payment, order, firm, interchangeable }| {
        let (ours, theirs) = match order {
            OrderId::Ours(id) => (Some(id), None),
            OrderId::Theirs(id) => (None, Some(id)),
        };
        Given { payment, ours, theirs, firm, interchangeable }
    });
    let give = named!(query, sql!("give_payments"), owners = Vec::from_iter(rows));
    let given = give.execute(conn).await?.rows_affected();
    (given == owners.len() as u64).then_some(()).ok_or(sqlx::Error::RowNotFound)
}

/// Owned payments on `numbers` that their owners' rows have not heard of as they are now, after
/// the id `after`.
pub async fn unapplied(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    numbers: &[Number],
    after: PaymentId,
    most: usize,
) -> sqlx::Result<Vec<StoredPayment>> {
    let AccountChannel { kind, account } = channel;
    named!(
        query_as,
        "select * from reconciler.payments
         where not applied and reference = any (:numbers) and kind = :kind and account_id = :account
             and id > :after
         order by id limit :most",
        numbers,
        kind,
        account,
        after,
        most = counter(most),
    )
    .fetch_all(conn)
    .await
}

/// Leaves alone those that have changed since they were read.
pub async fn mark_applied(conn: &mut PgConnection, applied: &[&StoredPayment]) -> sqlx::Result<()> {
    sqlx::query(
        "update reconciler.payments set applied = true
         where id = any ($1) and changed_at = ($2::timestamptz[])[array_position($1, id)]",
    )
    .bind(Vec::from_iter(applied.iter().map(|stored| stored.id)))
    .bind(Vec::from_iter(applied.iter().map(|stored| stored.changed_at)))
    .execute(conn)
    .await
    .map(drop)
}

/// Notes that the payments are nobody's, and returns those that have never been found so before.
pub async fn mark_ownerless(
    conn: &mut PgConnection,
    ids: &[PaymentId],
) -> sqlx::Result<Vec<StoredPayment>> {
    sqlx::query_as(
        "with found as (
             select id, reported from reconciler.payments
             where id = any ($1) and not owned and not (ownerless and reported)
             order by id for no key update),
         marked as (
             update reconciler.payments p set ownerless = true, reported = true from found
             where p.id = found.id returning p.*, found.reported as known)
         select * from marked where not known order by at",
    )
    .bind(ids)
    .fetch_all(conn)
    .await
}

/// When the entries of `number` that were made since `since` were listed, whatever became of them.
pub async fn listed_between(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    number: &Number,
    since: Time,
) -> sqlx::Result<Option<Span>> {
    let AccountChannel { kind, account } = channel;
    let (from, to): (Option<Time>, Option<Time>) = named!(
        query_as,
        "select min(listed_at), max(listed_at) from reconciler.payments
         where reference = :number and at >= :since and kind = :kind and account_id = :account
             and not owned",
        number,
        since,
        kind,
        account,
    )
    .fetch_one(conn)
    .await?;
    Ok(from.zip(to).map(|(from, to)| Span { from, to }))
}

/// The first few hundred entries of `number` in `span`.
pub async fn within(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    number: &Number,
    span: Span,
) -> sqlx::Result<Vec<StoredPayment>> {
    let (AccountChannel { kind, account }, Span { from, to }) = (channel, span);
    named!(
        query_as,
        "select * from reconciler.payments
         where reference = :number and at between :from and :to
             and kind = :kind and account_id = :account
         order by at limit 500",
        number,
        from,
        to,
        kind,
        account,
    )
    .fetch_all(conn)
    .await
}
