//! Sorts errors by what would mend them, and words them.

use std::borrow::Cow;

use sqlx::migrate::MigrateError;

use super::outage::{Outage, OutageCause};
use crate::{config::SettingsError, model::text::Text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// Trying again may do.
    Time,
    Settings,
    /// A grant, a password, a certificate: somebody must act, though perhaps not on the settings.
    Person,
}

pub fn remedy(error: &anyhow::Error) -> Remedy {
    use OutageCause::*;
    match outage_in(error).map(|outage| outage.cause) {
        _ if error.is::<SettingsError>() => Remedy::Settings,
        Some(Away | Silent | ReadOnly | OutOfRoom | Crowded) => Remedy::Time,
        Some(LoginRefused | Tls) => Remedy::Person,
        Some(BadAddress) => Remedy::Settings,
        None if from_postgres(error).any(is_busy) => Remedy::Time,
        None => Remedy::Person,
    }
}

pub fn outage_in(error: &anyhow::Error) -> Option<Outage> {
    from_postgres(error).find_map(Outage::of)
}

fn from_postgres(error: &anyhow::Error) -> impl Iterator<Item = &sqlx::Error> {
    error.chain().filter_map(|cause| cause.downcast_ref())
}

pub fn sqlstate(error: &sqlx::Error) -> Cow<'_, str> {
    error.as_database_error().and_then(|error| error.code()).unwrap_or_default()
}

pub fn is_outage(error: &sqlx::Error) -> bool {
    Outage::of(error).is_some()
}

/// Whether another session was in the way: a lock, a deadlock, a time-out, a cancelled statement.
pub fn is_busy(error: &sqlx::Error) -> bool {
    matches!(&*sqlstate(error), "55P03" | "55006" | "57014" | "40001" | "40P01")
}

/// The message alone: the detail of a constraint violation quotes the whole row.
pub fn describe(error: &sqlx::Error) -> Text {
    match (error, Outage::of(error)) {
        (_, Some(outage)) => outage.error,
        (sqlx::Error::Database(error), _) => Text::without_numbers(error.message()),
        (other, _) => Text::new(other.to_string()),
    }
}

/// The error and its causes, each said once, and what to change if Postgres is why.
pub fn explain(error: &anyhow::Error) -> String {
    let mut parts: Vec<String> = Vec::new();
    for cause in error.chain() {
        let from_postgres = cause.downcast_ref::<sqlx::Error>();
        let text = match (from_postgres, from_postgres.and_then(Outage::of)) {
            (_, Some(outage)) => outage.to_string(),
            (Some(error), _) if is_busy(error) => {
                format!("{}; another session is in the way, so try again", describe(error))
            }
            (Some(sqlx::Error::Database(refusal)), _) => refusal.message().to_owned(),
            _ => cause.to_string(),
        };
        // sqlx's errors about migrations repeat their cause.
        let is_wrapper = cause.is::<MigrateError>() && cause.source().is_some();
        if !is_wrapper && parts.iter().all(|part| !part.contains(&text)) {
            parts.push(text);
        }
        if from_postgres.is_some() {
            break;
        }
    }
    parts.join(": ")
}
