//! The searches for every row on some VA numbers or links.

use std::sync::Arc;

use super::parts::{PAGE, Parts, invoice_kinds, not_among};
use crate::source::failures::FailureSearch;

/// Each returns keys and numbers, of rows of the kind `$2` with one of the numbers `$3`. Rows that
/// own a payment are left out. `$1` is the source.
pub struct NumberSearches {
    /// Only the rows that have changed since we read them.
    pub changed: Arc<str>,
    /// With no expression run on a row of another kind. Of the keys `$4` only the number is read,
    /// and of the keys `$5` nothing.
    pub guarded: Arc<str>,
    /// These find the keys for `$4` and, among those, for `$5`.
    pub unreadable: FailureSearch,
    pub numberless: FailureSearch,
    /// A page of all keys, after `$1`.
    pub all_keys: Arc<str>,
}

impl NumberSearches {
    pub fn new(parts: &Parts) -> Self {
        let fingerprint = parts.fingerprint();
        let Parts { table, kind, filter, .. } = parts;
        let (key, key_type, number) = (&parts.key.quoted, &parts.key.type_name, parts.number());
        let search = |more: &str, condition: String, unless: &str| -> Arc<str> {
            format!(
                "select key, number from (
                     select {key}::text as key, {number} as number{more} from {table}
                     where {condition} {unless} offset 0
                 ) as theirs
                 where not exists (
                     select from reconciler.payments
                     where (source, source_key) = ($1, theirs.key)
                         and reference is not distinct from theirs.number offset 0)"
            )
            .into()
        };
        // Unlike a join, `except` has no plan that is slow for a number with a long history.
        let unchanged = "except select source_key, number, source_fingerprint
                from reconciler.merchant_orders m where number = any ($3) and source = $1
                    and not exists (
                        select from reconciler.transactions
                        where (source, source_key) = ($1, m.source_key)
                            and source_state <> 'detached' offset 0)
            except select source_key, reconciler.trimmed(reference), source_fingerprint
                from reconciler.transactions
                where reconciler.trimmed(reference) = any ($3) and source = $1
                    and reconciler.is_invoice(kind) and source_state <> 'detached'";
        let their_key = format!("{key}::text");
        let guarded = format!(
            "case when {} then
                     case when {kind} = $2 then case when {number} = any ($3) then {filter} end end
                 when {} then {number} = any ($3) end",
            not_among(&their_key, "$4"),
            not_among(&their_key, "$5")
        );
        let any_search = format!(
            "case when {kind} in ({}) then case when {number} is not null then {filter} end end",
            invoice_kinds()
        );
        Self {
            changed: search(
                &format!(", {fingerprint} as fingerprint"),
                format!("{kind} = $2 and {number} = any ($3) and {filter}"),
                unchanged,
            ),
            guarded: search("", guarded, ""),
            unreadable: FailureSearch::new(&any_search, table, key, key_type),
            numberless: FailureSearch::new(&number, table, key, key_type),
            all_keys: format!(
                "select {key}::text as key_text from {table}
                 where {key} is not null and ($1::text is null or {key} > $1::text::{key_type})
                 order by {table}.{key} limit {PAGE}"
            )
            .into(),
        }
    }
}
