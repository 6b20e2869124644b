//! The audit's passes over a whole table, whatever its rows' words.

use std::sync::Arc;

use super::parts::{Parts, not_among};
use crate::source::failures::FailureSearch;

/// Each takes a span `$1` to `$2`, a run `$3`, a pass `$4`, the source `$5`, and keys `$6` on which
/// no expression is run. The first of each pair has no use for those, and an index can serve it.
pub struct Scans {
    /// Each returns keys that the run does not have yet.
    pub dated: [Arc<str>; 2],
    pub related: [Arc<str>; 2],
    pub missing: [Arc<str>; 2],
    pub named: [Arc<str>; 2],
    /// The kinds and accounts in the span.
    pub channels: [Arc<str>; 2],
    /// Finds the keys for `$6`.
    pub unreadable: FailureSearch,
}

impl Scans {
    pub fn new(parts: &Parts) -> Self {
        let Parts { table, filter, kind, key, .. } = parts;
        let (their_key, number, made_at) =
            (format!("{}::text", key.quoted), parts.number(), parts.made_at.as_deref());
        let term = |wanted| {
            parts
                .terms
                .iter()
                .find(|(name, _)| *name == wanted)
                .map_or("null::text", |(_, value)| value)
        };
        let (account, name) = (term("account_id"), term("merchant_reference"));
        let scan = |what: &str, condition: &str, unless: &str| {
            let guarded = format!(
                "case when {} then case when {filter} then {condition} end end",
                not_among(&their_key, "$6")
            );
            [format!("{filter} and {condition}"), guarded].map(|condition| {
                let rows = format!("{table} where {their_key} is not null and {condition}");
                format!("select {what} from {rows} {unless}").into()
            })
        };
        let staged = |origin| {
            format!(
                "select source_key from reconciler.audit_orders
                 where (run, source, origin) = ($3, $5, '{origin}')"
            )
        };
        let in_span = made_at.map(|at| format!("{at} >= $1 and {at} < $2"));
        let wants = "(select unnest((select reconciler.audit_wants($3, $4))))";
        let wanted = format!("{number} in {wants}");
        let tracked =
            format!("{their_key} in (select unnest((select array({}))))", staged("linked"));
        let unless = &format!("except {}", staged("source"));
        let dated = in_span.as_deref().unwrap_or("false");
        Self {
            dated: scan(&their_key, dated, ""),
            related: scan(&their_key, &format!("{dated} and {wanted}"), unless),
            missing: scan(&their_key, &format!("({wanted} or {tracked})"), unless),
            named: scan(&their_key, &format!("{dated} and {name} in {wants}"), unless),
            channels: scan(
                &format!("distinct {kind}, {account}"),
                &format!("{} and {number} <> ''", in_span.as_deref().unwrap_or("true")),
                "",
            ),
            unreadable: FailureSearch::new(
                &format!(
                    "case when {filter} then row({kind}, {number}, {account}, {name}, {}) end",
                    parts.created_at
                ),
                table,
                &key.quoted,
                &key.type_name,
            ),
        }
    }
}
