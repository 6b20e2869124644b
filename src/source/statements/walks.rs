//! The searches with which discovery finds the rows that need a look.

use std::sync::Arc;

use super::parts::{PAGE, Parts, not_among};
use crate::source::failures::FailureSearch;

/// The condition of the index `transactions_watched`.
const WATCHED: &str = "source = $1 and source_state <> 'detached'
    and (source_state in ('open', 'returned') or status = 'pending' or review_reason is not null)
    and ($2::text is null or source_key > $2)";

/// Each returns a page of keys. `$1` is the source, and `$2` the last key seen.
pub struct Walk {
    /// For a table on which no expression fails. Any index of the merchant's can serve it.
    pub plain: Arc<str>,
    /// With no expression run on the keys `$3`, nor on any above `$4`.
    pub guarded: Arc<str>,
    /// With no expression at all, and so all keys that might need a look, but for `$3`.
    pub all: Arc<str>,
    /// Finds the rows that make `guarded` fail.
    pub failures: FailureSearch,
}

/// The pending rows that are new to us or have changed, and the watched rows that have changed or
/// gone.
pub fn changed_and_moved(parts: &Parts) -> (Walk, Walk) {
    let Parts { table, pending, filter, .. } = parts;
    let (key, number, fingerprint) = (&parts.key.quoted, parts.number(), parts.fingerprint());
    let watched_key = parts.key_is("reconciler_row.source_key");
    let next_keys = format!("{pending} and ($2::text is null or {key}::text > $2)");
    let changed = |wanted: &str| {
        format!(
            "select key from (
                 select {key}::text as key, {fingerprint} as fingerprint from {table}
                 where {next_keys} and {wanted} offset 0
             ) as theirs
             where not exists (
                     select from reconciler.transactions
                     where source = $1 and source_state <> 'detached'
                         and (source_key, source_fingerprint) = (key, fingerprint) offset 0)
                 and not exists (
                     select from reconciler.skipped
                     where source = $1 and (source_key, source_fingerprint) = (key, fingerprint)
                     offset 0)
             order by key limit {PAGE}"
        )
    };
    let moved = |wanted: &str| {
        format!(
            "select source_key from (
                 select source_key, source_fingerprint from reconciler.transactions
                 where {WATCHED} and {wanted} offset 0
             ) as reconciler_row
             where source_fingerprint is distinct from
                 (select {fingerprint} from {table} where {watched_key} limit 1)
             order by source_key limit {PAGE}"
        )
    };
    let guard = |key: &str| format!("{} and coalesce({key} <= $4, true)", not_among(key, "$3"));
    let (their_key, key_type) = (format!("{key}::text"), &parts.key.type_name);
    // Nothing is run on a row outside `where`, which may be another gateway's.
    let sent = format!("case when {filter} then {number} <> '' end");
    let changed = Walk {
        plain: changed(&format!("{filter} and {number} <> ''")).into(),
        failures: FailureSearch::new(
            &format!("case when {sent} then {fingerprint} end"),
            table,
            key,
            key_type,
        ),
        guarded: changed(&format!("case when {pending} and {} then {sent} end", guard(&their_key)))
            .into(),
        all: format!(
            "select {key}::text from {table}
             where {next_keys} and {} and $1::text is not null order by 1 limit {PAGE}",
            not_among(&their_key, "$3")
        )
        .into(),
    };
    let moved = Walk {
        plain: moved("true").into(),
        failures: FailureSearch::new(&fingerprint, table, &parts.by_key(), key_type),
        guarded: moved(&guard("source_key")).into(),
        all: format!(
            "select source_key from reconciler.transactions
             where {WATCHED} and {} order by 1 limit {PAGE}",
            not_among("source_key", "$3")
        )
        .into(),
    };
    (changed, moved)
}
