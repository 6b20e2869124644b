//! How `Details` are stored: as JSON in ASCII, which a database of any encoding takes, and which
//! can hold a NUL as `jsonb` cannot.

use serde_json::{Value, json};
use sqlx::{Row, postgres::PgRow};

use crate::model::details::Details;

pub fn to_text(details: &Details) -> String {
    let mut value = json!(details);
    if let Value::Object(fields) = &mut value {
        fields.retain(|_, field| !field.is_null());
    }
    let escaped = |unit: u16| match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    value.to_string().encode_utf16().map(escaped).collect()
}

/// Of a transaction or a payment.
pub fn of(row: &PgRow) -> sqlx::Result<Option<Box<Details>>> {
    let text: Option<&str> = row.try_get("details")?;
    Ok(text.and_then(|text| serde_json::from_str(text).ok()))
}
