//! Builds the statements for one source.

use std::sync::Arc;

use super::{PAGE, catalog::Column};
use crate::config::OurColumn;

/// The parts of a source, each checked and ready to be spliced in.
pub struct Parts<'a> {
    pub table: &'a str,
    pub key: &'a Column,
    pub status: &'a Column,
    /// A condition: the status is one of the pending words.
    pub pending: String,
    /// A condition: the status is a word for success.
    pub success: String,
    /// The source's `where`, in brackets.
    pub filter: String,
    pub reference: String,
    /// kind, reference, amount, account_id, merchant_reference, options and expires_at, named so.
    pub terms: Vec<(&'static str, String)>,
    pub created_at: String,
    pub takes_invoices: bool,
}

pub struct Reads {
    /// Keys of pending rows that are new to us, or that have changed. In these four, `$1` is the
    /// source, `$2` the last key seen and `$3` the keys to leave out.
    pub changed: Arc<str>,
    /// Keys of rows that we are watching, and that have changed or gone.
    pub moved: Arc<str>,
    /// The same two without any expression from the settings, for when one fails on some row.
    pub all_pending: Arc<str>,
    pub all_watched: Arc<str>,
    /// Rows by key.
    pub rows: Arc<str>,
    /// The same without any expression from the settings.
    pub bare_rows: Arc<str>,
    pub lock: Arc<str>,
    /// Keys of some pending rows.
    pub sample: Arc<str>,
    /// Keys of paid rows with the reference `$1`, created since `$2`.
    pub paid: Arc<str>,
}

/// The condition of the index `transactions_watched`.
const WATCHED: &str = "source = $1 and source_state <> 'detached'
    and (source_state in ('open', 'returned') or status = 'pending' or review_reason is not null)
    and ($2::text is null or source_key > $2) and source_key <> all ($3)";

impl Parts<'_> {
    fn key_is(&self, text: &str) -> String {
        format!("{} = {text}::{}", self.key.quoted, self.key.type_name)
    }

    pub fn reads(&self) -> Reads {
        let Self { table, pending, success, filter, reference, created_at, .. } = self;
        let (key, status) = (&self.key.quoted, &self.status.quoted);
        let values: Vec<_> = self.terms.iter().map(|(_, value)| value.as_str()).collect();
        let named: Vec<_> =
            self.terms.iter().map(|(name, value)| format!("{value} as {name}")).collect();
        // It covers all that decides whether a row can be read, but not the value of `created_at`,
        // which may well be `now()`.
        let dated = format!("{} and {created_at} is not null", self.takes_invoices);
        let print = format!("md5(row({status}, {filter}, {dated}, {})::text)", values.join(", "));
        let next_keys = format!(
            "{pending} and {key}::text <> all ($3) and ($2::text is null or {key}::text > $2)"
        );
        let by_keys =
            format!("from {table} where {key} = any ($1::text[]::{}[])", self.key.type_name);
        let standing = |open: &str| {
            format!(
                "{key}::text as key, {status}::text as word,
                 case when {open} then 'pending' when {success} then 'success' else 'other' end
                     as standing"
            )
        };
        let (watched_key, one_key) =
            (self.key_is("reconciler_row.source_key"), self.key_is("$1::text"));
        let (named, bare, full) =
            (named.join(", "), standing(pending), standing(&format!("{pending} and {filter}")));

        let changed = format!(
            "select key from (
                 select {key}::text as key, {print} as print from {table}
                 where {next_keys} and {filter} and {reference} is not null offset 0
             ) as theirs
             where not exists (
                     select from reconciler.transactions
                     where source = $1 and source_state <> 'detached'
                         and source_key = theirs.key and source_print = theirs.print offset 0)
                 and not exists (
                     select from reconciler.skipped
                     where source = $1 and source_key = theirs.key and source_print = theirs.print)
             order by key limit {PAGE}"
        );
        let moved = format!(
            "select source_key from (
                 select source_key, source_print from reconciler.transactions
                 where {WATCHED} offset 0
             ) as reconciler_row
             where source_print is distinct from
                 (select {print} from {table} where {watched_key} limit 1)
             order by source_key limit {PAGE}"
        );
        let all_pending = format!(
            "select {key}::text from {table}
             where {next_keys} and $1::text is not null order by 1 limit {PAGE}"
        );
        let all_watched = format!(
            "select source_key from reconciler.transactions where {WATCHED} order by 1 limit {PAGE}"
        );
        let rows = format!(
            "select {full}, {print} as print, {named}, {created_at} as created_at {by_keys}"
        );
        let bare_rows =
            format!("select {bare}, concat('unreadable ', {status}) as print {by_keys}");
        let paid = format!(
            "select {key}::text from {table}
             where {success} and {filter} and {reference} = $1 and {created_at} >= $2 limit {PAGE}"
        );
        let sample =
            format!("select {key}::text from {table} where {pending} and {filter} limit 500");
        Reads {
            sample: sample.into(),
            changed: changed.into(),
            moved: moved.into(),
            all_pending: all_pending.into(),
            all_watched: all_watched.into(),
            rows: rows.into(),
            bare_rows: bare_rows.into(),
            paid: paid.into(),
            lock: format!("select from {table} where {one_key} for no key update").into(),
        }
    }

    /// The guarded write. `$1` is the key. `$2` is null to write over a pending word, or else the
    /// word that we wrote earlier. A value that Singapay did not give leaves their column as it is.
    pub fn update(&self, word: &str, columns: &[(&Column, OurColumn)]) -> Arc<str> {
        let Self { table, pending, filter, .. } = self;
        let status = &self.status.quoted;
        let assignments = columns.iter().zip(3..).map(|((theirs, ours), number)| {
            let Column { quoted, type_name, .. } = theirs;
            let typed = match ours {
                OurColumn::ReportedAmount | OurColumn::Fee => format!("${number}::text::numeric"),
                OurColumn::FinishedAt | OurColumn::SettledAt | OurColumn::LastCheckedAt => {
                    format!("${number}::text::timestamptz")
                }
                _ => format!("${number}::text"),
            };
            let value =
                if type_name.starts_with("json") { format!("to_jsonb({typed})") } else { typed };
            format!(", {quoted} = coalesce({value}::{type_name}, {quoted})")
        });
        format!(
            "update {table} set {status} = {word}{}
             where {} and case
                 when $2::text is null then {pending} and {filter}
                 else {status}::text = $2 end
             returning {status}::text",
            assignments.collect::<String>(),
            self.key_is("$1::text"),
        )
        .into()
    }
}
