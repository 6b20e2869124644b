//! The merchant's side of an audit, from the view `books`.

use std::{collections::HashMap, time::Duration};

use sqlx::{FromRow, PgConnection, Row, postgres::PgRow};
use strum::VariantArray;

use crate::{
    audit::rules::{BooksState, OrderKey, OrderRecord},
    db::types::{channel, counter},
    model::{Time, channel::AccountChannel, kind::Kind, span::Span, transaction::AccountId},
};

stored_as_word!(BooksState);

/// Of one number's orders from before the span that is asked for, only this many are taken.
const NEWEST_OF_THE_OLD: i32 = 100;
/// Two paid orders with one name and amount are suspect if they are no further apart.
const REPEAT_WITHIN: Duration = Duration::from_secs(48 * 3600);

/// Takes out of the books what was read under other settings than `mappings`, each of which is a
/// source's name and hash. Other meanings for its statuses take nothing out.
/// Returns those that have been copied before.
pub async fn keep_mappings(
    conn: &mut PgConnection,
    mappings: &[String],
) -> sqlx::Result<Vec<String>> {
    let known = sqlx::query_scalar("select mappings from reconciler.audit");
    let known: Vec<String> = known.fetch_one(&mut *conn).await?;
    let forget = "update reconciler.merchant_orders set books_meaning = null where id = any (array(
        select id from reconciler.merchant_orders
        where books_meaning is not null and source || ' ' || split_part(mapping, '.', 1)
            not in (select regexp_replace(kept, '[.]\\w+$', '') from unnest($1::text[]) as kept)
        limit 50000))";
    let forget = || sqlx::query(forget).bind(mappings).persistent(false);
    while known != mappings && forget().execute(&mut *conn).await?.rows_affected() > 0 {}
    Ok(known)
}

pub async fn note_mappings(conn: &mut PgConnection, mappings: &[String]) -> sqlx::Result<()> {
    let note = sqlx::query("update reconciler.audit set mappings = $1");
    note.bind(mappings).execute(conn).await.map(drop)
}

/// The next keys of a source's rows that no search by date finds: those that we track and that were
/// made `before`, and those that have no date.
pub async fn older_keys(
    conn: &mut PgConnection,
    source: &str,
    before: Time,
    after: &str,
    most: usize,
) -> sqlx::Result<Vec<String>> {
    named!(
        query_scalar,
        "select source_key from reconciler.transactions
         where source = :source and source_state <> 'detached' and source_key > :after
             and created_at < :before
         union
         select source_key from reconciler.merchant_orders
         where source = :source and created_at is null and source_key > :after
         order by 1 limit :most",
        source,
        before,
        after,
        most = counter(most),
    )
    .persistent(false)
    .fetch_all(conn)
    .await
}

/// The kinds and accounts of the orders that were made since `from`, have no date or are due, and of
/// the findings on lists that would not be read otherwise.
pub async fn channels(
    conn: &mut PgConnection,
    from: Time,
    default: &AccountId,
) -> sqlx::Result<Vec<AccountChannel>> {
    let query = named!(
        query,
        "select distinct kind,
             coalesce(nullif(reconciler.trimmed(account_id), ''), :default) as account_id
         from (
             select kind, account_id from reconciler.transactions where created_at >= :from
             union
             select kind, account_id from reconciler.merchant_orders
             where coalesce(created_at >= :from, true) and books_meaning is not null
             union
             select kind, account_id from reconciler.audit_due
             union
             select kind, account_id from reconciler.findings
             where closed_at is null and kind <> 'disbursement') as used",
        from,
        default,
    );
    query.persistent(false).try_map(|row| channel(&row)).fetch_all(conn).await
}

/// One channel's part of the books.
pub struct Orders<'a> {
    channel: &'a AccountChannel,
    spellings: Vec<AccountId>,
}

impl<'a> Orders<'a> {
    pub fn of(channel: &'a AccountChannel, default: &AccountId) -> Self {
        Self { channel, spellings: channel.spellings(default) }
    }

    /// The next references, in order: of the orders that are due or were `made` in a span, and of
    /// the entries of `days`. The empty one is left out.
    pub async fn references(
        &self,
        conn: &mut PgConnection,
        made: Span,
        days: Span,
        after: &str,
        most: usize,
    ) -> sqlx::Result<Vec<String>> {
        let (AccountChannel { kind, account }, spellings) = (self.channel, &self.spellings);
        named!(
            query_scalar,
            sql!("references"),
            kind,
            account,
            spellings,
            list = kind.list_kind(),
            made_from = made.from,
            made_to = made.to,
            from = days.from,
            to = days.to,
            after,
            most = counter(most),
        )
        .persistent(false)
        .fetch_all(conn)
        .await
    }

    /// The orders under `references` that are due or were made `since`, and the newest others.
    pub async fn under(
        &self,
        conn: &mut PgConnection,
        references: &[String],
        since: Time,
    ) -> sqlx::Result<Vec<OrderRecord>> {
        let (AccountChannel { kind, account }, spellings) = (self.channel, &self.spellings);
        let newest = NEWEST_OF_THE_OLD;
        named!(query_as, sql!("orders"), references, kind, account, spellings, since, newest)
            .fetch_all(conn)
            .await
    }
}

/// The paid orders made since `from` that have the name and amount of an earlier one, under another
/// reference. Each is given by its `OrderKey::name` and its reference, with that earlier order.
pub async fn repeats(
    conn: &mut PgConnection,
    from: Time,
) -> sqlx::Result<HashMap<(String, String), OrderKey>> {
    let payouts = Vec::from_iter(Kind::VARIANTS.iter().copied().filter(|kind| kind.is_payout()));
    let repeat = |row: PgRow| {
        Ok(((row.try_get("later")?, row.try_get("reference")?), OrderKey::from_row(&row)?))
    };
    let query = named!(query, sql!("repeats"), from, within = REPEAT_WITHIN, payouts);
    Ok(query.persistent(false).try_map(repeat).fetch_all(conn).await?.into_iter().collect())
}

/// Whether an app adds rows of its own.
pub async fn has_own(conn: &mut PgConnection) -> sqlx::Result<bool> {
    let any = "select exists (select from reconciler.transactions where source is null)";
    sqlx::query_scalar(any).persistent(false).fetch_one(conn).await
}
