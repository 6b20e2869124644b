//! Gathers what matching needs to know about some numbers of one list.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use sqlx::{
    FromRow, PgConnection, Postgres, Row,
    postgres::{PgArguments, PgRow},
    query::Query,
};

use crate::{
    db::types::counter,
    matching::{
        Booking, NameFirstSeen, Order, OrderId, OrderState, OwnedPayment, Payment, PaymentState,
    },
    model::{
        Time,
        channel::AccountChannel,
        entry::{Number, PaymentId},
        kind::Kind,
        margins::{LATE, SKEW, WRONG_ZONE},
        money::Figures,
        source_link::MappedStatus,
        status::Status,
        transaction::{AccountId, Transaction, TransactionId},
    },
};

/// The orders of one list.
pub struct Orders<'a> {
    kind: Kind,
    account: &'a AccountId,
    spellings: Vec<AccountId>,
}

/// A row of ours that is open, flagged or due.
pub struct Watched {
    pub row: Transaction,
    pub payment: Option<PaymentId>,
}

#[derive(FromRow)]
pub struct Survey {
    /// How many payments the number has to share out.
    #[sqlx(try_from = "i64")]
    pub to_share: usize,
    #[sqlx(try_from = "i64")]
    pub orders: usize,
    pub has_new_order: bool,
}

impl Survey {
    /// Other orders matter where there is a payment to share out. They are also looked for when an
    /// order comes, for one that has ended by then cannot own what is paid later.
    pub fn needs_every_order(&self) -> bool {
        self.to_share > 0 || self.has_new_order
    }
}

type ByNumber<T> = BTreeMap<Number, Vec<T>>;

impl<'a> Orders<'a> {
    pub fn of(channel: &'a AccountChannel, default: &AccountId) -> Self {
        Self {
            kind: channel.kind,
            account: &channel.account,
            spellings: channel.spellings(default),
        }
    }

    /// Those of `numbers` that have a row of ours. They are counted no further than `most`, and
    /// numbers with `news` share out all of theirs again.
    pub async fn survey(
        &self,
        conn: &mut PgConnection,
        numbers: &[Number],
        news: &[Number],
        most: usize,
    ) -> sqlx::Result<BTreeMap<Number, Survey>> {
        let Self { kind, account, spellings } = self;
        let rows = named!(
            query,
            sql!("survey_numbers"),
            kind,
            account,
            spellings,
            numbers,
            news,
            most = counter(most),
            earliest = WRONG_ZONE
        )
        .fetch_all(conn)
        .await?;
        rows.iter().map(|row| Ok((row.try_get("number")?, Survey::from_row(row)?))).collect()
    }

    pub async fn watched(
        &self,
        conn: &mut PgConnection,
        numbers: &[Number],
    ) -> sqlx::Result<Vec<Watched>> {
        let Self { kind, spellings, .. } = self;
        let query = named!(query, sql!("watched_invoices"), kind, spellings, numbers);
        let watched = |row: PgRow| {
            Ok(Watched { row: Transaction::from_row(&row)?, payment: row.try_get("payment")? })
        };
        query.try_map(watched).fetch_all(conn).await
    }

    /// The entries that nobody owns, each with when it last changed.
    pub async fn unowned(
        &self,
        conn: &mut PgConnection,
        numbers: &[Number],
    ) -> sqlx::Result<ByNumber<(Payment, Time)>> {
        let Self { kind, account, .. } = self;
        let query = named!(query, sql!("unowned_payments"), kind, account, numbers, skew = SKEW);
        gather(conn, query, "reference", |row| Ok((payment(row)?, row.try_get("changed_at")?)))
            .await
    }

    /// The rows `ours`, and on `numbers` every order that an unowned entry could concern.
    pub async fn in_view(
        &self,
        conn: &mut PgConnection,
        ours: &[TransactionId],
        numbers: &[&Number],
    ) -> sqlx::Result<ByNumber<Order>> {
        let Self { kind, account, spellings } = self;
        let query = named!(
            query,
            sql!("orders_in_view"),
            kind,
            account,
            spellings,
            ours,
            numbers,
            skew = SKEW,
            earliest = WRONG_ZONE,
            latest = LATE
        );
        gather(conn, query, "number", order).await
    }

    /// The paid orders on `row`'s number but for `row`, each with a name for people. It is empty if
    /// every one of them owns a payment.
    pub async fn other_paid_orders(
        &self,
        conn: &mut PgConnection,
        row: &Transaction,
        booking: &Booking,
    ) -> sqlx::Result<Vec<(Order, String)>> {
        let (Self { kind, spellings, .. }, number) = (self, row.terms.number());
        named!(
            query,
            sql!("other_paid_orders"),
            number,
            kind,
            spellings,
            id = row.id,
            since = booking.known_since(),
            has_waited = booking.has_waited
        )
        .persistent(false)
        .try_map(|row: PgRow| Ok((order(&row)?, row.try_get("label")?)))
        .fetch_all(conn)
        .await
    }

    /// The payments that those orders own and that nobody owns, in time order.
    pub async fn other_payments(
        &self,
        conn: &mut PgConnection,
        row: &Transaction,
    ) -> sqlx::Result<Vec<Payment>> {
        let (Self { kind, account, .. }, number) = (self, row.terms.number());
        named!(query, sql!("other_payments"), number, kind, account, id = row.id)
            .persistent(false)
            .try_map(|row: PgRow| payment(&row))
            .fetch_all(conn)
            .await
    }

    /// The payments that other orders own in the windows of the rows `ours`.
    pub async fn owned_in_windows(
        &self,
        conn: &mut PgConnection,
        ours: &[TransactionId],
    ) -> sqlx::Result<ByNumber<OwnedPayment>> {
        let Self { kind, account, .. } = self;
        let query = named!(query, sql!("owned_in_windows"), kind, account, ours, skew = SKEW);
        gather(conn, query, "reference", |row| {
            let (id, at, firm) = (row.try_get("id")?, row.try_get("at")?, row.try_get("firm")?);
            Ok(OwnedPayment { id, figures: figures(row)?, at, firm })
        })
        .await
    }

    pub async fn names(
        &self,
        conn: &mut PgConnection,
        numbers: &[&Number],
    ) -> sqlx::Result<ByNumber<(Box<str>, NameFirstSeen)>> {
        let Self { kind, account, spellings } = self;
        let query = named!(query, sql!("names_first_seen"), kind, account, spellings, numbers);
        gather(conn, query, "number", |row| {
            let (by_a_payment, by_an_order) =
                (row.try_get("by_a_payment")?, row.try_get("by_an_order")?);
            Ok((row.try_get("name")?, NameFirstSeen { by_a_payment, by_an_order }))
        })
        .await
    }
}

/// Row by row, for the rows of a busy number take far more room than what is kept of them.
async fn gather<T>(
    conn: &mut PgConnection,
    query: Query<'_, Postgres, PgArguments>,
    number: &str,
    read: impl Fn(&PgRow) -> sqlx::Result<T>,
) -> sqlx::Result<ByNumber<T>> {
    let (mut rows, mut gathered) = (query.fetch(conn), ByNumber::new());
    while let Some(row) = rows.try_next().await? {
        gathered.entry(row.try_get(number)?).or_default().push(read(&row)?);
    }
    gathered.values_mut().for_each(Vec::shrink_to_fit);
    Ok(gathered)
}

/// A row of the view `orders`.
fn order(row: &PgRow) -> sqlx::Result<Order> {
    let (status, resolved) = (row.try_get("status")?, row.try_get("resolved")?);
    let id = match row.try_get("transaction_id")? {
        Some(id) => OrderId::Ours(id),
        None => OrderId::Theirs(row.try_get("untracked_id")?),
    };
    let (meaning, readable) = (row.try_get("meaning")?, row.try_get("readable")?);
    let seen = row.try_get("seen_leaving")?;
    let state = match status {
        Some(status) => OrderState::of_ours(status, meaning, seen, resolved, readable),
        None => OrderState::of_theirs(row.try_get("meaning")?, readable),
    };
    // No rule asks their names, and they are most of a long history.
    let is_paid = matches!(state, OrderState::Paid { .. });
    Ok(Order {
        id,
        state,
        owns_payment: row.try_get("owns_payment")?,
        pending: status == Some(Status::Pending),
        refunded: status == Some(Status::Refunded) || meaning == Some(MappedStatus::Refunded),
        resolved,
        amount: row.try_get("amount")?,
        name: if is_paid { None } else { row.try_get("name")? },
        created_at: row.try_get("created_at")?,
        numbered_at: row.try_get("numbered_at")?,
        expires_at: row.try_get("expires_at")?,
        left_at: row.try_get("left_at")?,
        known_at: row.try_get("known_at")?,
    })
}

fn payment(row: &PgRow) -> sqlx::Result<Payment> {
    let state = match row.try_get("status")? {
        Some(Status::Success) => PaymentState::Paid,
        Some(Status::Refunded) => PaymentState::Refunded,
        Some(_) => PaymentState::Unfinished(row.try_get("open_until")?),
        None => PaymentState::UnknownStatus,
    };
    Ok(Payment {
        id: row.try_get("id")?,
        state,
        figures: figures(row)?,
        name: row.try_get("merchant_reference")?,
        named_order_at: None,
        at: row.try_get("at")?,
        dated: row.try_get("dated")?,
    })
}

fn figures(row: &PgRow) -> sqlx::Result<Figures> {
    Ok(Figures {
        net: row.try_get("reported_amount")?,
        gross: row.try_get("gross_amount")?,
        foreign: row.try_get("foreign")?,
    })
}
