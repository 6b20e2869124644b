//! Builds the statements for one source.

mod columns;
mod numbers;
mod parts;
mod scans;
mod walks;

use std::sync::Arc;

pub use self::{
    columns::{OurColumns, column_value},
    numbers::NumberSearches,
    parts::{PAGE, Parts},
    scans::SCAN_PAGE,
};
use self::{scans::Scans, walks::Walk};
use super::failures::FailureSearch;
use crate::model::source_link::MappedStatus;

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
    /// How many pending rows with a reference were made before the Unix time `$1`.
    pub pending_before: Arc<str>,
    /// Keys of the newest paid rows, and a plainer search for when that one fails.
    pub paid: [Arc<str>; 2],
    /// The highest key.
    pub top_key: Arc<str>,
    /// Those of the keys `$1` that are no higher than `$2`.
    pub keys_up_to: Arc<str>,
    pub numbers: NumberSearches,
    pub scans: Scans,
}

impl Parts<'_> {
    /// Numeric keys rise with time, and have an index where `created_at` may not.
    fn newest_paid(&self) -> [Arc<str>; 2] {
        let Self { table, filter, created_at, key, .. } = self;
        let paid = self.meanings.iter().find(|(meaning, _)| *meaning == MappedStatus::Success);
        let paid = paid.map_or("false", |(_, words)| words);
        let by_key = format!("{table}.{} desc", key.quoted);
        let rises = ["smallint", "integer", "bigint", "numeric"].contains(&key.type_name.as_str());
        let newest = match self.made_at.is_some() && !rises {
            true => format!("{created_at} desc nulls last"),
            false => by_key.clone(),
        };
        [(format!("{} <> ''", self.number()), newest), ("true".into(), by_key)].map(
            |(sent, order)| {
                let key = &key.quoted;
                format!(
                    "select {key}::text as reconciler_key from {table}
                 where {paid} and {key} is not null and case when {filter} then {sent} end
                 order by {order} limit {PAGE}"
                )
                .into()
            },
        )
    }

    pub fn reads(&self) -> Reads {
        let Self { table, pending, filter, created_at, .. } = self;
        let (fingerprint, (changed, moved)) = (self.fingerprint(), walks::changed_and_moved(self));
        let (key, status) = (&self.key.quoted, &self.status.quoted);
        let named: Vec<_> =
            self.terms.iter().map(|(name, value)| format!("{value} as {name}")).collect();
        let by_keys = |key: &str| {
            format!("from {table} where {key} = any ($1::text[]::{}[])", self.key.type_name)
        };
        let meanings: String = (self.meanings.iter())
            .map(|(meaning, words)| format!(" when {words} then '{}'", <&str>::from(meaning)))
            .collect();
        let meaning = |open: &str| {
            format!(
                "{key}::text as key, {status}::text as word,
                 case when {open} then 'pending'{meanings} else 'other' end as meaning"
            )
        };
        let one_key = self.key_is("$1::text");
        let (named, bare, full) =
            (named.join(", "), meaning(pending), meaning(&format!("{pending} and {filter}")));

        let columns =
            format!("{full}, {fingerprint} as fingerprint, {named}, {created_at} as created_at");
        let bare_rows = format!(
            "select {bare}, concat('unreadable ', {status}) as fingerprint {}",
            by_keys(key)
        );
        let sample =
            format!("select {key}::text from {table} where {pending} and {filter} limit 500");
        Reads {
            sample: sample.into(),
            pending_before: format!(
                "select count(*) from {table}
                 where {pending} and case when {filter} then {} <> '' and {created_at} < $1 end",
                self.number()
            )
            .into(),
            paid: self.newest_paid(),
            changed,
            moved,
            rows: format!("select {columns} {}", by_keys(&self.by_key())).into(),
            unreadable: FailureSearch::new(&columns, table, &self.by_key(), &self.key.type_name),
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
            numbers: NumberSearches::new(self),
            scans: Scans::new(self),
            lock: format!("select from {table} where {one_key} for no key update").into(),
        }
    }
}
