//! Reads the merchant's rows, so that one which breaks an expression does not hide the others.

use std::{collections::HashMap, sync::Arc};

use sqlx::{AssertSqlSafe, FromRow, PgConnection};
use strum::VariantNames;

use super::{
    failures::{in_savepoint, is_about_a_row, unless_a_row_fails},
    statements::PAGE,
    table::{Layout, Table},
    zone::in_zone,
};
use crate::{
    db::describe,
    model::{
        Time,
        entry::WHITE_SPACE,
        kind::Kind,
        merchant_row::MerchantRow,
        money::Amount,
        problem::{ErrorCode, Problem},
        source_link::{Fingerprint, MappedStatus},
        transaction::{AccountId, Terms},
    },
};

/// Well within what an index entry can hold.
const LONGEST_FIELD: usize = 800;

/// The two walks that discovery makes.
#[derive(Clone, Copy)]
pub enum Keys {
    /// Pending rows that are new to us, or that have changed.
    Changed,
    /// Rows that we are watching, and that have changed or gone.
    Moved,
}

/// Where a walk goes on.
#[derive(Default)]
pub struct WalkFrom {
    after: Option<String>,
    /// An expression has failed on a row that was not known to be broken.
    has_failed: bool,
}

pub struct KeyPage {
    pub keys: Vec<String>,
    pub next: Option<WalkFrom>,
}

#[derive(FromRow)]
struct Bare {
    key: String,
    word: Option<String>,
    meaning: String,
    fingerprint: Fingerprint,
}

#[derive(FromRow)]
struct Full {
    #[sqlx(flatten)]
    bare: Bare,
    kind: Option<String>,
    reference: Option<String>,
    amount: Option<String>,
    account_id: Option<String>,
    merchant_reference: Option<String>,
    options: Option<String>,
    expires_at: Option<f64>,
    created_at: Option<f64>,
}

impl Table {
    /// The next page of keys that need a look, leaving out those in `broken`.
    pub async fn keys(
        &self,
        conn: &mut PgConnection,
        walk: Keys,
        from: WalkFrom,
        broken: &[String],
    ) -> sqlx::Result<KeyPage> {
        let search = async |conn: &mut _| self.search(conn, walk, from, broken).await;
        in_zone(conn, &self.settings, search).await
    }

    async fn search(
        &self,
        conn: &mut PgConnection,
        walk: Keys,
        from: WalkFrom,
        broken: &[String],
    ) -> sqlx::Result<KeyPage> {
        let layout = self.layout();
        let sql = match walk {
            Keys::Changed => &layout.sql.changed,
            Keys::Moved => &layout.sql.moved,
        };
        let query = |sql: &Arc<str>| {
            sqlx::query_scalar(AssertSqlSafe(sql.clone())).bind(&self.name).bind(&from.after)
        };
        let guarded = |except: Vec<String>, up_to: Option<String>| {
            query(&sql.guarded).bind(except).bind(up_to)
        };
        let next = |keys: &[String], has_failed| {
            keys.get(PAGE - 1).map(|last| WalkFrom { after: Some(last.clone()), has_failed })
        };
        if !from.has_failed {
            let all_at_once =
                if broken.is_empty() { query(&sql.plain) } else { guarded(broken.to_vec(), None) };
            if let Some(keys) = unless_a_row_fails(all_at_once.fetch_all(&mut *conn).await)? {
                return Ok(KeyPage { next: next(&keys, false), keys });
            }
        }
        // Some row has newly broken, and is searched for a page at a time.
        let all: Vec<String> = query(&sql.all).bind(broken).fetch_all(&mut *conn).await?;
        let (up_to, next) = (all.get(PAGE - 1).cloned(), next(&all, true));
        let sifted = guarded(broken.to_vec(), up_to.clone()).fetch_all(&mut *conn).await;
        if let Some(keys) = unless_a_row_fails(sifted)? {
            return Ok(KeyPage { keys, next });
        }
        let mut keys = sql.failures.keys(conn, &all).await?;
        let others = guarded([broken, &keys].concat(), up_to).fetch_all(conn).await;
        // If yet another has broken since, the whole page is looked at.
        let Some(others) = unless_a_row_fails(others)? else {
            return Ok(KeyPage { keys: all, next });
        };
        keys.extend(others);
        Ok(KeyPage { keys, next })
    }

    /// The rows that still exist, by key, and the keys of those on which an expression failed. For
    /// more than one key, call it outside any transaction.
    pub async fn rows(
        &self,
        conn: &mut PgConnection,
        keys: &[String],
    ) -> sqlx::Result<(HashMap<String, MerchantRow>, Vec<String>)> {
        in_zone(conn, &self.settings, async |conn| self.layout().rows(conn, keys).await).await
    }

    pub async fn top_key(&self, conn: &mut PgConnection) -> sqlx::Result<Option<String>> {
        let top_key = self.layout().sql.top_key.clone();
        sqlx::query_scalar(AssertSqlSafe(top_key)).fetch_optional(conn).await
    }

    /// Those of `keys` that are no higher than `top`.
    pub async fn keys_up_to(
        &self,
        conn: &mut PgConnection,
        keys: &[&str],
        top: &str,
    ) -> sqlx::Result<Vec<String>> {
        let query = sqlx::query_scalar(AssertSqlSafe(self.layout().sql.keys_up_to.clone()));
        // It fails when the source has been given a key of another type.
        Ok(unless_a_row_fails(query.bind(keys).bind(top).fetch_all(conn).await)?
            .unwrap_or_default())
    }
}

impl Layout {
    pub(super) async fn rows(
        &self,
        conn: &mut PgConnection,
        keys: &[String],
    ) -> sqlx::Result<(HashMap<String, MerchantRow>, Vec<String>)> {
        let (mut readable, mut broken) = (keys.to_vec(), HashMap::new());
        let found = loop {
            let read =
                sqlx::query_as::<_, Full>(AssertSqlSafe(self.sql.rows.clone())).bind(&readable);
            let error = match in_savepoint(conn, async |conn| read.fetch_all(conn).await).await? {
                Err(error) if is_about_a_row(&error) => error,
                found => break found?,
            };
            let failed = match &readable[..] {
                [only] => vec![(only.clone(), describe(&error))],
                several => self.sql.unreadable.run(conn, several).await?,
            };
            if failed.is_empty() {
                return Err(error);
            }
            broken.extend(failed);
            readable.retain(|key| !broken.contains_key(key));
        };
        let mut rows = HashMap::new();
        for row in found {
            let terms = self.terms(&row);
            add(&mut rows, row.bare.with(terms, row.created_at.and_then(time)));
        }

        let broken_keys = Vec::from_iter(broken.keys().cloned());
        if !broken.is_empty() {
            let read = sqlx::query_as::<_, Bare>(AssertSqlSafe(self.sql.bare_rows.clone()));
            for row in read.bind(&broken_keys).fetch_all(conn).await? {
                let Some(error) = broken.get(&row.key) else { continue };
                let why = format!("an expression fails on it: {error}");
                add(&mut rows, row.with(Err(ErrorCode::BadSourceRow.saying(why)), None));
            }
        }
        Ok((rows, broken_keys))
    }

    fn terms(&self, row: &Full) -> Result<Terms, Problem> {
        let field = |name: &str, value: &Option<String>| match value {
            Some(value) if value.len() > LONGEST_FIELD => Err(ErrorCode::BadSourceRow
                .saying(format!("its {name} is longer than {LONGEST_FIELD} bytes"))),
            value => Ok(value.clone().filter(|value| !value.is_empty())),
        };
        let reference = field("reference", &row.reference)?
            .filter(|reference| !reference.trim_matches(WHITE_SPACE).is_empty())
            .ok_or_else(|| ErrorCode::NoReference.saying("it has no reference"))?;
        let word = row.kind.as_deref().unwrap_or("null");
        let kind: Kind = word.parse().map_err(|_| {
            ErrorCode::BadSourceRow.saying(format!(
                "its kind is {word:.40}, and not one of {}",
                Kind::VARIANTS.join(", ")
            ))
        })?;
        if kind.is_invoice() {
            let undated = row
                .created_at
                .and_then(time)
                .is_none()
                .then_some("its created_at is null or out of range");
            self.no_invoices
                .or(undated)
                .map_or(Ok(()), |why| Err(ErrorCode::BadSourceRow.saying(why)))?;
        }
        let amount =
            row.amount.as_deref().map(|amount| Amount::from_written(amount.trim())).transpose();
        Ok(Terms {
            kind,
            reference,
            amount: amount.map_err(|error| {
                ErrorCode::BadSourceRow.saying(format!("its amount is {error}"))
            })?,
            account: field("account_id", &row.account_id)?.map(AccountId),
            merchant_reference: field("merchant_reference", &row.merchant_reference)?,
            expires_at: row.expires_at.and_then(time),
            options: row.options.clone(),
        })
    }
}

impl Bare {
    fn with(
        self,
        terms: Result<Terms, Problem>,
        created_at: Option<Time>,
    ) -> (String, MerchantRow) {
        let meaning = self.meaning.parse().unwrap_or(MappedStatus::Other);
        (
            self.key,
            MerchantRow {
                meaning,
                merchant_status: self.word,
                fingerprint: Some(self.fingerprint),
                terms,
                created_at,
            },
        )
    }
}

fn add(rows: &mut HashMap<String, MerchantRow>, (key, row): (String, MerchantRow)) {
    rows.entry(key).and_modify(|first| first.share_key_with(&row)).or_insert(row);
}

/// `None` for `infinity`, and for anything else that our columns would refuse.
fn time(unix_seconds: f64) -> Option<Time> {
    (0.0..2.5e11)
        .contains(&unix_seconds)
        .then(|| Time::from_timestamp_micros((unix_seconds * 1e6).round() as i64))?
}
