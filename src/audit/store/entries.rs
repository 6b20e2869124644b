//! Singapay's side of an audit, in our copy of its lists.

use futures_util::TryStreamExt;
use sqlx::{FromRow, PgConnection, Row, postgres::PgRow};

use crate::{
    audit::rules::{LinkPayments, OrderKey, PaymentRecord, StoredPayee},
    db::details,
    model::{
        Time,
        channel::AccountChannel,
        kind::Kind,
        money::{Amount, Figures},
        span::Span,
        text::Text,
        transaction::AccountId,
    },
};

impl FromRow<'_, PgRow> for PaymentRecord {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("entry_id")?,
            reference: row.try_get("found_by")?,
            name: row.try_get("merchant_reference")?,
            status: row.try_get("status")?,
            singapay_status: row.try_get("singapay_status")?,
            figures: Figures {
                net: row.try_get("reported_amount")?,
                gross: row.try_get("gross_amount")?,
                foreign: row.try_get::<Option<Text>, _>("foreign_currency")?.is_some(),
            },
            fee: row.try_get("fee")?,
            listed_at: row.try_get("listed_at")?,
            made_at: row.try_get("made_at")?,
            owner: OrderKey::from_row(row)?,
            is_claimed: row.try_get("is_claimed")?,
            payee: StoredPayee::from_row(row)?,
        })
    }
}

/// Which entries of a channel to take.
pub struct Under<'a> {
    pub references: &'a [String],
    /// One for each reference.
    pub since: Vec<Option<Time>>,
    pub until: Option<Time>,
    /// The kind whose orders may name these entries by their ids.
    pub claimed_by: Option<Kind>,
}

pub async fn under(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
    under: Under<'_>,
) -> sqlx::Result<Vec<PaymentRecord>> {
    let (AccountChannel { kind, account }, Under { references, since, until, claimed_by }) =
        (channel, under);
    named!(
        query_as,
        sql!("entries"),
        kind,
        account,
        spellings = channel.spellings(default),
        references,
        since,
        until,
        listed_as = kind.list_kind().filter(|listed_as| listed_as != kind),
        claimed_by,
    )
    .fetch_all(conn)
    .await
}

/// What a list's entries of some days are like.
#[derive(FromRow)]
pub struct Census {
    pub entries: i64,
    pub unfinished: i64,
    pub unfinished_from: Option<Time>,
    pub unfinished_to: Option<Time>,
    /// The amounts of the paid ones that bear no reference.
    pub unnamed: Vec<Amount>,
}

pub async fn census(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    span: Span,
) -> sqlx::Result<Census> {
    named!(
        query_as,
        "select count(*) as entries, count(*) filter (where is_open) as unfinished,
             min(listed_at) filter (where is_open) as unfinished_from,
             max(listed_at) filter (where is_open) as unfinished_to,
             coalesce(array_agg(distinct coalesce(reported_amount, 0))
                 filter (where reference = '' and status = 'success'), '{}') as unnamed
         from reconciler.payments, coalesce(status = 'pending', true) as is_open
         where coalesce(listed_at, made_at) >= :from and coalesce(listed_at, made_at) < :to
             and listed_at is not null and kind = :kind and account_id = :account",
        from = span.from,
        to = span.to,
        kind = channel.kind,
        account = &channel.account,
    )
    .persistent(false)
    .fetch_one(conn)
    .await
}

/// Gives entries that bear no reference the one of our row that has their id.
pub async fn name_by_id(
    conn: &mut PgConnection,
    channel: &AccountChannel,
    default: &AccountId,
) -> sqlx::Result<()> {
    named!(
        query,
        "update reconciler.payments p set reference = reconciler.trimmed(t.reference)
         from reconciler.transactions t
         where p.reference = '' and p.kind = :kind and p.account_id = :account
             and reconciler.is_in(t, :kind, :spellings) and t.singapay_id = p.entry_id",
        kind = channel.kind,
        account = &channel.account,
        spellings = channel.spellings(default),
    )
    .persistent(false)
    .execute(conn)
    .await
    .map(drop)
}

pub async fn link_payments(
    conn: &mut PgConnection,
    account: &AccountId,
    span: Span,
) -> sqlx::Result<LinkPayments> {
    let mut links = LinkPayments::default();
    let mut rows = named!(
        query,
        "select reference, details, reported_amount, coalesce(listed_at, made_at) as begun_at, at
         from reconciler.payments
         where coalesce(listed_at, made_at) between :from and :to and kind = :kind
             and account_id = :account and status = 'success' and reported_amount is not null",
        from = span.from,
        to = span.to,
        kind = Kind::PaymentLink,
        account,
    )
    .persistent(false)
    .fetch(conn);
    while let Some(row) = rows.try_next().await? {
        let (amount, attempt): (Amount, _) = (row.try_get("reported_amount")?, details::of(&row)?);
        let names = [
            Some(row.try_get("reference")?),
            attempt.as_ref().and_then(|it| it.reff_no.as_deref()),
        ];
        links.add(
            names.into_iter().flatten(),
            amount,
            row.try_get("begun_at")?,
            row.try_get("at")?,
        );
    }
    Ok(links)
}
