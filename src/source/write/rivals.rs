//! Holds a success if the app may have given its payment to another order.

use sqlx::PgConnection;

use super::synced::Synced;
use crate::{
    books::orders::Orders,
    config::Source,
    matching::{Booking, rival_for},
    model::{
        Time, channel::AccountChannel, money::Figures, problem::ErrorCode, status::Review,
        transaction::Transaction,
    },
};

/// How many of the first holds have the list read again, in case the rival's own payment is new.
const RECHECKS: u32 = 3;

/// The name of an order that needs `row`'s payment. The caller has just read the number's orders.
pub(super) async fn find(
    conn: &mut PgConnection,
    source: &Source,
    before: &Transaction,
    row: &Transaction,
) -> sqlx::Result<Option<String>> {
    // With `action = "none"`, a row that the app has been told of comes here whenever it is edited.
    let has_waited = before.status == row.status;
    if !row.books_a_matched_payment()
        || has_waited && !before.owes_write() && before.review.is_none()
    {
        return Ok(None);
    }
    let default = &source.default_account;
    let channel = AccountChannel { kind: row.terms.kind, account: row.terms.account_or(default) };
    let orders = Orders::of(&channel, default);
    let booking = Booking {
        paid_at: row.report.finished_at.unwrap_or(row.created_at),
        figures: Figures {
            net: row.report.reported_amount,
            gross: row.terms.amount,
            foreign: false,
        },
        has_waited,
    };
    let (paid, mut names): (Vec<_>, Vec<_>) =
        orders.other_paid_orders(conn, row, &booking).await?.into_iter().unzip();
    if paid.is_empty() {
        return Ok(None);
    }
    let payments = orders.other_payments(conn, row).await?;
    Ok(rival_for(&booking, &paid, &payments).map(|index| names.swap_remove(index)))
}

pub(super) fn hold(mut row: Transaction, rival: &str, now: Time) -> Synced {
    if row.source_link.as_ref().is_some_and(|source_link| source_link.write_attempts < RECHECKS) {
        row.check_at(Some(now));
    }
    let why = ErrorCode::WriteHeld.saying(format!(
        "{rival} on the same number has left pending, and the other payments are too few for \
         it, so your app may have given it this one; if not, `resolve` this order as success"
    ));
    Synced::flagged(row, Review::WriteFailed, why, now)
}
