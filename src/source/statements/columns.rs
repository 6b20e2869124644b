//! The values of a write's `columns`: SQL expressions over our row, which travels as JSON in `$3`.

use serde::Serialize;

use crate::{
    model::{Time, transaction::Transaction, view::View},
    source::catalog::Column,
};

/// What an expression may name, with its type.
const OURS: [(&str, &str); 19] = [
    ("id", "bigint"),
    ("kind", "text"),
    ("reference", "text"),
    ("status", "text"),
    ("amount", "numeric"),
    ("account_id", "text"),
    ("merchant_reference", "text"),
    ("source_key", "text"),
    ("created_at", "timestamptz"),
    ("expires_at", "timestamptz"),
    ("settled_at", "timestamptz"),
    ("last_checked_at", "timestamptz"),
    ("singapay_id", "text"),
    ("singapay_status", "text"),
    ("reported_amount", "numeric"),
    ("fee", "numeric"),
    ("failure_code", "text"),
    ("failure_reason", "text"),
    ("finished_at", "timestamptz"),
];

#[derive(Serialize)]
pub struct OurColumns<'a> {
    #[serde(flatten)]
    view: View<'a>,
    last_checked_at: Option<Time>,
}

impl<'a> OurColumns<'a> {
    pub fn of(row: &'a Transaction) -> Self {
        Self { view: row.view(), last_checked_at: row.polling.last_checked_at }
    }

    /// Those that `expression` may name.
    fn named_in(expression: &str) -> impl Iterator<Item = &'static str> {
        let expression = expression.to_lowercase();
        OURS.into_iter()
            .map(|(name, _)| name)
            .filter(move |name| expression.contains(name) || expression.contains("ours"))
    }

    pub fn names() -> String {
        OURS.map(|(name, _)| name).join(", ")
    }
}

/// `expression` as a value of their column's type.
pub fn column_value(theirs: &Column, expression: &str) -> String {
    // As text an id suits any column, and is a string in JSON as it has always been.
    let expression =
        if expression.trim().eq_ignore_ascii_case("id") { "id::text" } else { expression };
    let named = Vec::from_iter(OurColumns::named_in(expression));
    let ours = OURS.iter().filter(|(name, _)| *name == "id" || named.contains(name));
    let ours = Vec::from_iter(ours.map(|(name, r#type)| format!("{name} {type}"))).join(", ");
    let becomes_json = theirs.type_name.starts_with("json") && !is_json_literal(expression);
    let value = if becomes_json { "to_jsonb(value)" } else { "value" };
    format!(
        "(select {value}::{} from (
             select ({expression}\n) as value
             from jsonb_to_record($3) as ours ({ours})) as computed)",
        theirs.type_name
    )
}

/// Postgres would take it for text, and so make a JSON string of it.
fn is_json_literal(expression: &str) -> bool {
    let quoted = expression.trim().strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
    quoted.is_some_and(|text| {
        text.trim_start().starts_with(['{', '['])
            && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
    })
}
