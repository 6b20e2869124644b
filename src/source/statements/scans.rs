//! The searches with which the audit keeps our copy of a table up to date.

use std::sync::Arc;

use super::parts::{Parts, not_among};
use crate::source::failures::FailureSearch;

/// How many rows one search looks at.
pub const SCAN_PAGE: usize = 20_000;

/// Each returns a page of rows: the key, whether our copy lacks the row as it is now, and whether it
/// was made between `$3` and `$4`. `$1` is the source, `$9` its mapping, and `$2` the last key
/// seen.
pub struct Scan {
    /// For a table on which no expression fails.
    pub plain: Arc<str>,
    /// With no expression run on the keys `$5`. It takes every row for changed.
    pub guarded: Arc<str>,
}

pub struct Scans {
    /// The rows made between `$6` and `$7`, or all if the source does not say when.
    pub dated: Scan,
    /// The rows with the keys `$8`.
    pub by_key: Scan,
    /// The rows with the references `$8`.
    pub by_reference: Scan,
    /// Those of the keys `$1` whose rows are outside `where`.
    pub outside: Arc<str>,
    /// Finds the keys for `$5`.
    pub unreadable: FailureSearch,
}

impl Scans {
    pub fn new(parts: &Parts) -> Self {
        let Parts { table, filter, key, created_at, made_at, .. } = parts;
        let (key, key_type, number) = (&key.quoted, &key.type_name, parts.number());
        let made_between = |from, to| {
            made_at.as_ref().map_or("false".into(), |at| format!("{at} >= {from} and {at} < {to}"))
        };
        let of_the_days = made_between("$3", "$4");
        let page = |condition: &str, fingerprint: &str| -> Arc<str> {
            format!(
                "select key, is_of_the_days, (is_of_the_days or number <> '') is true and not exists (
                     select from reconciler.merchant_orders m
                     where (source_key, source, source_fingerprint) = (key, $1, fingerprint)
                         and mapping = $9 and books_meaning is not null and not is_replaced
                     offset 0) as is_changed
                 from (
                     select {key}::text as key, {number} as number, {fingerprint} as fingerprint,
                         ({of_the_days}) is true as is_of_the_days
                     from {table}
                     where {key} is not null and ($2::text is null or {key} > $2::text::{key_type})
                         and {condition}
                     order by {table}.{key} limit {SCAN_PAGE}
                 ) as theirs"
            )
            .into()
        };
        let scan = |condition: String| {
            let is_sound = not_among(&format!("{key}::text"), "$5");
            let guarded =
                format!("case when {is_sound} then case when {filter} then {condition} end end");
            Scan {
                plain: page(&format!("{filter} and {condition}"), &parts.fingerprint()),
                guarded: page(&guarded, "null::text"),
            }
        };
        Self {
            dated: scan(if made_at.is_some() { made_between("$6", "$7") } else { "true".into() }),
            by_key: scan(format!("{key} = any ($8::text[]::{key_type}[])")),
            by_reference: scan(format!("{number} = any ($8::text[])")),
            outside: format!(
                "select {key}::text from {table} where {key} = any ($1::text[]::{key_type}[])
                 group by 1 having bool_and({filter} is not true)"
            )
            .into(),
            unreadable: FailureSearch::new(
                &format!("case when {filter} then row({number}, {created_at}) end"),
                table,
                key,
                key_type,
            ),
        }
    }
}
