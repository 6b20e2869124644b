//! Builds the statements for one source.

use std::sync::Arc;

use strum::VariantArray;

use super::{catalog::Column, failures::FailureSearch};
use crate::{
    config::OurColumn,
    domain::{kind::Kind, source_row::WordMeaning},
};

/// How many keys one search returns.
pub const PAGE: usize = 2000;

/// The parts of a source, each checked and ready to be spliced in.
pub struct Parts<'a> {
    pub table: &'a str,
    pub key: &'a Column,
    pub status: &'a Column,
    /// A condition: the status is one of the pending words.
    pub pending: String,
    /// For each other meaning, the condition that the status is a word for it.
    pub meanings: Vec<(WordMeaning, String)>,
    /// The source's `where`, in brackets.
    pub filter: String,
    pub kind: String,
    pub reference: String,
    /// kind, reference, amount, account_id, merchant_reference, options and expires_at, named so.
    pub terms: Vec<(&'static str, String)>,
    pub created_at: String,
    pub takes_invoices: bool,
}

pub struct Reads {
    /// Pending rows that are new to us, or that have changed.
    pub changed: Walk,
    /// Rows that we are watching, and that have changed or gone.
    pub moved: Walk,
    /// Rows by key.
    pub rows: Arc<str>,
    /// The same without any expression from the settings.
    pub bare_rows: Arc<str>,
    /// For when `rows` fails.
    pub unreadable: FailureSearch,
    pub lock: Arc<str>,
    /// Keys of some pending rows.
    pub sample: Arc<str>,
    /// The highest key.
    pub top_key: Arc<str>,
    /// Those of the keys `$1` that are no higher than `$2`.
    pub keys_up_to: Arc<str>,
    pub numbers: NumberSearches,
}

/// Each returns a page of keys. `$1` is the source, and `$2` the last key seen.
pub struct Walk {
    /// For a table on which no expression fails. Any index of the merchant's can serve it.
    pub plain: Arc<str>,
    /// With no expression run on the keys `$3`, nor on any above `$4`.
    pub guarded: Arc<str>,
    /// With no expression at all, and so all keys that might need a look, but for `$3`.
    pub all: Arc<str>,
}

/// Each returns keys and numbers, of rows of the kind `$2` with one of the numbers `$3`. Rows that
/// own a payment are left out. `$1` is the source.
pub struct NumberSearches {
    /// Only the rows that have changed since we read them.
    pub changed: Arc<str>,
    /// With no expression run on a row of another kind, or on the keys `$4`.
    pub except: Arc<str>,
    /// For when that fails.
    pub unsearchable: FailureSearch,
    /// A page of all keys, after `$1`.
    pub all_keys: Arc<str>,
}

/// `reconciler.trimmed`, spelled out so that an index of the merchant's need not depend on us.
const WHITE_SPACE: &str = r"E' \t\n\x0b\f\r' || chr(160)";

/// The condition of the index `transactions_watched`.
const WATCHED: &str = "source = $1 and source_state <> 'detached'
    and (source_state in ('open', 'returned') or status = 'pending' or review_reason is not null)
    and ($2::text is null or source_key > $2)";

/// As `reconciler.is_invoice` has them. `check` reads a source before our schema exists.
fn invoice_kinds() -> String {
    let invoices = Kind::VARIANTS.iter().filter(|kind| kind.is_invoice());
    Vec::from_iter(invoices.map(|kind| format!("'{kind}'"))).join(", ")
}

/// Unlike `<> all`, this is one look-up for each row however long the array, and the planner, which
/// cannot see that length, always makes it so. Put it in a `case` to have it run first.
fn not_among(key: &str, array: &str) -> String {
    format!("{key} not in (select unnest((select {array}::text[])))")
}

impl Parts<'_> {
    fn key_is(&self, text: &str) -> String {
        format!("{} = {text}::{}", self.key.quoted, self.key.type_name)
    }

    pub fn reads(&self) -> Reads {
        let Self { table, pending, filter, created_at, .. } = self;
        let number = self.number();
        let (key, status) = (&self.key.quoted, &self.status.quoted);
        let values: Vec<_> = self.terms.iter().map(|(_, value)| value.as_str()).collect();
        let named: Vec<_> =
            self.terms.iter().map(|(name, value)| format!("{value} as {name}")).collect();
        // It covers all that decides whether a row can be read. The value of `created_at` counts
        // only where it begins a window, and not if it is simply `now()`.
        let dated = format!("{} and {created_at} is not null", self.takes_invoices);
        let begins = format!(
            "case when {} in ({})
                 then nullif({created_at}, extract(epoch from now())::float8) end",
            self.kind,
            invoice_kinds()
        );
        let fingerprint = format!(
            "md5(concat(row({status}, {filter}, {dated}, {}), {begins}))",
            values.join(", ")
        );
        let next_keys = format!("{pending} and ($2::text is null or {key}::text > $2)");
        let by_keys =
            format!("from {table} where {key} = any ($1::text[]::{}[])", self.key.type_name);
        let meanings: String = (self.meanings.iter())
            .map(|(standing, words)| format!(" when {words} then '{}'", <&str>::from(standing)))
            .collect();
        let standing = |open: &str| {
            format!(
                "{key}::text as key, {status}::text as word,
                 case when {open} then 'pending'{meanings} else 'other' end as standing"
            )
        };
        let (watched_key, one_key) =
            (self.key_is("reconciler_row.source_key"), self.key_is("$1::text"));
        let (named, bare, full) =
            (named.join(", "), standing(pending), standing(&format!("{pending} and {filter}")));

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
        let (their_key, sent) = (format!("{key}::text"), format!("{filter} and {number} <> ''"));
        let changed = Walk {
            plain: changed(&sent).into(),
            guarded: changed(&format!(
                "case when {pending} and {} then {sent} end",
                guard(&their_key)
            ))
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
            guarded: moved(&guard("source_key")).into(),
            all: format!(
                "select source_key from reconciler.transactions
                 where {WATCHED} and {} order by 1 limit {PAGE}",
                not_among("source_key", "$3")
            )
            .into(),
        };
        let columns =
            format!("{full}, {fingerprint} as fingerprint, {named}, {created_at} as created_at");
        let bare_rows =
            format!("select {bare}, concat('unreadable ', {status}) as fingerprint {by_keys}");
        let sample =
            format!("select {key}::text from {table} where {pending} and {filter} limit 500");
        Reads {
            sample: sample.into(),
            changed,
            moved,
            rows: format!("select {columns} {by_keys}").into(),
            unreadable: FailureSearch::new(&columns, table, key, &self.key.type_name),
            bare_rows: bare_rows.into(),
            top_key: format!(
                "select {key}::text as top from {table} where {key} is not null
                 order by {table}.{key} desc limit 1"
            )
            .into(),
            keys_up_to: format!(
                "select key from unnest($1::text[]) as key where key::{0} <= $2::text::{0}",
                self.key.type_name
            )
            .into(),
            numbers: self.number_searches(&fingerprint),
            lock: format!("select from {table} where {one_key} for no key update").into(),
        }
    }

    fn number(&self) -> String {
        format!("btrim({}, {WHITE_SPACE})", self.reference)
    }

    fn number_searches(&self, fingerprint: &str) -> NumberSearches {
        let Self { table, kind, filter, .. } = self;
        let (key, key_type, number) = (&self.key.quoted, &self.key.type_name, self.number());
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
                from reconciler.untracked_orders where number = any ($3) and source = $1
            except select source_key, reconciler.trimmed(reference), source_fingerprint
                from reconciler.transactions
                where reconciler.trimmed(reference) = any ($3) and source = $1
                    and reconciler.is_invoice(kind) and source_state <> 'detached'";
        let guarded = format!(
            "case when {} then case when {kind} = $2
                 then case when {number} = any ($3) then {filter} end end end",
            not_among(&format!("{key}::text"), "$4")
        );
        let any_search = format!(
            "case when {kind} in ({}) then case when {number} is not null then {filter} end end",
            invoice_kinds()
        );
        NumberSearches {
            changed: search(
                &format!(", {fingerprint} as fingerprint"),
                format!("{kind} = $2 and {number} = any ($3) and {filter}"),
                unchanged,
            ),
            except: search("", guarded, ""),
            unsearchable: FailureSearch::new(&any_search, table, key, key_type),
            all_keys: format!(
                "select {key}::text as key_text from {table}
                 where {key} is not null and ($1::text is null or {key} > $1::text::{key_type})
                 order by {table}.{key} limit {PAGE}"
            )
            .into(),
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
