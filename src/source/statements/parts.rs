//! The checked parts of a source, and the pieces of SQL that several statements are built from.

use std::sync::Arc;

use strum::VariantArray;

use crate::{
    model::{kind::Kind, source_link::MappedStatus},
    source::catalog::Column,
};

/// How many keys one search returns.
pub const PAGE: usize = 2000;

/// `reconciler.trimmed`, spelled out so that an index of the merchant's need not depend on us.
const WHITE_SPACE: &str = r"E' \t\n\x0b\f\r' || chr(160)";

/// The parts of a source, each checked and ready to be spliced in.
pub struct Parts<'a> {
    pub table: &'a str,
    pub key: &'a Column,
    pub status: &'a Column,
    /// A condition: the status is one of the pending words.
    pub pending: String,
    /// For each other meaning, the condition that the status is a word for it.
    pub meanings: Vec<(MappedStatus, String)>,
    /// The source's `where`, in brackets.
    pub filter: String,
    pub kind: String,
    pub reference: String,
    /// kind, reference, amount, account_id, merchant_reference, options and expires_at, named so.
    pub terms: Vec<(&'static str, String)>,
    /// As Unix seconds.
    pub created_at: String,
    /// A literal.
    pub default_account: String,
    /// The same as a time, if it is set, in a form that an index on it can serve.
    pub made_at: Option<String>,
    pub takes_invoices: bool,
}

impl Parts<'_> {
    /// The start of a condition that finds rows by key. A key that is not unique by itself may be
    /// so within `where`, as an id is within a branch. Any other finds its row wherever that goes.
    pub(super) fn by_key(&self) -> String {
        match self.key.is_unique {
            true => self.key.quoted.clone(),
            false => format!("{} and {}", self.filter, self.key.quoted),
        }
    }

    pub(super) fn key_is(&self, text: &str) -> String {
        format!("{} = {text}::{}", self.by_key(), self.key.type_name)
    }

    pub(super) fn number(&self) -> String {
        format!("btrim({}, {WHITE_SPACE})", self.reference)
    }

    /// A hash of all that decides whether a row can be read, and as what. The value of `created_at`
    /// counts only where it begins a window, and not if it is simply `now()`. There the default
    /// account follows the hash.
    pub(super) fn fingerprint(&self) -> String {
        let Self { filter, created_at, default_account, .. } = self;
        let status = &self.status.quoted;
        let values: Vec<_> = self.terms.iter().map(|(_, value)| value.as_str()).collect();
        let dated = format!("{} and {created_at} is not null", self.takes_invoices);
        let begins = format!(
            "case when {} in ({})
                 then nullif({created_at}, extract(epoch from now())::float8) end",
            self.kind,
            invoice_kinds()
        );
        format!(
            "(md5(concat(row({status}, {filter}, {dated}, {}), {begins}))
                 || case when {begins} is null then '' else ' ' || {default_account} end)",
            values.join(", ")
        )
    }

    /// The guarded write. `$1` is the key. `$2` is null to write over a pending word, or else the
    /// word that we wrote earlier. A value that is null leaves their column as it is.
    pub fn update(&self, word: &str, values: &[(&Column, String)]) -> Arc<str> {
        let (Self { table, pending, filter, .. }, status) = (self, &self.status.quoted);
        let guard = format!(
            "{} and case when $2::text is null then {pending} and {filter}
                 else {status}::text = $2 end",
            self.key_is("$1::text")
        );
        let assignments = values.iter().map(|(Column { quoted, .. }, value)| {
            format!(", {quoted} = coalesce({value}, {quoted})")
        });
        format!(
            "update {table} set {status} = {word}{} where {guard}
             returning {status}::text",
            assignments.collect::<String>(),
        )
        .into()
    }
}

/// As `reconciler.is_invoice` has them. `check` reads a source before our schema exists.
pub(super) fn invoice_kinds() -> String {
    let invoices = Kind::VARIANTS.iter().filter(|kind| kind.is_invoice());
    Vec::from_iter(invoices.map(|kind| format!("'{kind}'"))).join(", ")
}

/// Unlike `<> all`, this is one look-up for each row however long the array, and the planner, which
/// cannot see that length, always makes it so. Put it in a `case` to have it run first.
pub(super) fn not_among(key: &str, array: &str) -> String {
    format!("{key} not in (select unnest((select {array}::text[])))")
}
