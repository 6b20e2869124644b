//! Finds what a person asks about.

use sqlx::PgConnection;

use crate::{
    books::payments::StoredPayment,
    model::{
        entry::Number,
        kind::Kind,
        transaction::{AccountId, Transaction, TransactionId},
    },
    transactions::rows,
};

/// How many of the newest rows are looked through for a near match, and how many are offered.
const NEWEST: i32 = 50_000;
const OFFERED: usize = 5;

#[derive(Clone, Copy)]
pub enum Case {
    Exact,
    Any,
}

/// What a person knows of a transaction: some text, its id, or both.
pub struct Search<'a> {
    pub text: Option<&'a str>,
    pub case: Case,
    pub kind: Option<Kind>,
    pub account: Option<&'a AccountId>,
    pub default_account: &'a AccountId,
    pub id: Option<TransactionId>,
}

/// The rows that go by nearly `text`: with it as a part, or but for a slip or two.
pub async fn near(conn: &mut PgConnection, text: &str) -> sqlx::Result<Vec<Transaction>> {
    let names = sqlx::query_as(
        "select id,
             array_remove(array[reference, merchant_reference, singapay_id, source_key], null)
         from reconciler.transactions order by id desc limit $1",
    );
    let names: Vec<(TransactionId, Vec<String>)> = names.bind(NEWEST).fetch_all(&mut *conn).await?;
    let text = text.trim().to_lowercase();
    let slips = (text.len() / 4).min(2);
    let distance = |name: &String| match name.to_lowercase() {
        name if name == text => Some(0),
        name if slips > 0 && name.contains(&text) => Some(1),
        name if name.len().abs_diff(text.len()) > slips => None,
        name => Some(strsim::osa_distance(&name, &text)).filter(|it| *it <= slips),
    };
    let near = names
        .iter()
        .filter_map(|(id, names)| Some((names.iter().filter_map(distance).min()?, *id)));
    let mut near = Vec::from_iter(near);
    near.sort_by_key(|(distance, _)| *distance);
    let ids = Vec::from_iter(near.into_iter().take(OFFERED).map(|(_, id)| id));
    let mut found = rows::by_id(conn, &ids).await?;
    found.sort_by_key(|row| ids.iter().position(|id| *id == row.id));
    Ok(found)
}

/// By every name at once, though only the reference has an index: one order's key may be another's
/// id at Singapay, and a command must not act on the wrong one.
pub async fn transactions(
    conn: &mut PgConnection,
    search: &Search<'_>,
) -> sqlx::Result<Vec<Transaction>> {
    let query = match (search.text, search.case) {
        (None, _) => "select * from reconciler.transactions where id = $2",
        (_, Case::Exact) => {
            "select * from reconciler.transactions t
             where $1 in (reference, merchant_reference, singapay_id, source_key)
                 or reconciler.is_on_number(t, reconciler.trimmed($1))
             order by id"
        }
        (_, Case::Any) => {
            "select * from reconciler.transactions
             where lower(reconciler.trimmed($1)) in (lower(reference), lower(merchant_reference),
                 lower(singapay_id), lower(source_key))
             order by id"
        }
    };
    let query = sqlx::query_as(query).bind(search.text).bind(search.id);
    let mut rows: Vec<Transaction> = query.fetch_all(conn).await?;
    rows.retain(|row| {
        search.kind.is_none_or(|kind| kind == row.terms.kind)
            && search.id.is_none_or(|id| id == row.id)
            && search.account.is_none_or(|account| {
                row.terms.account.as_ref() == Some(account)
                    || row.terms.account_or(search.default_account) == *account
            })
    });
    Ok(rows)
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
