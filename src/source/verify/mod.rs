//! Holds a `[[source]]` against the database, changing nothing, and names what does not fit.

mod advice;
mod blame;
mod policies;
mod shape;
mod verifier;
mod words;
mod writes;

use std::{collections::BTreeMap, rc::Rc};

use sqlx::{Connection, PgConnection};

use self::{
    blame::{Needs, blame},
    verifier::{Depth, Verifier, bracketed},
};
use super::{
    catalog,
    statements::Parts,
    table::{Layout, Table},
    zone::{self, in_zone},
};
use crate::{
    config::{self, Action, SettingsError, Zone, refuse},
    db::schema,
    model::text::Text,
};

/// Fails with a `SettingsError` only if the settings are what does not fit.
pub async fn verify(conn: &mut PgConnection, source: &config::Source) -> anyhow::Result<Table> {
    let layout = layout(conn, source, Depth::Everything).await?;
    Ok(Table {
        name: source.name.clone(),
        dry_run: source.dry_run,
        settings: source.clone(),
        layout: Rc::new(layout).into(),
    })
}

/// Builds the statements anew for a table that has been altered, and returns any new advice.
pub async fn verify_again(conn: &mut PgConnection, table: &Table) -> anyhow::Result<Vec<String>> {
    // A prepared statement keeps the types that it had.
    conn.clear_cached_statements().await?;
    let layout = layout(conn, &table.settings, Depth::Reading).await?;
    let before = table.layout.replace(Rc::new(layout));
    Ok(table.advice().into_iter().filter(|advice| !before.advice.contains(advice)).collect())
}

async fn layout(
    conn: &mut PgConnection,
    source: &config::Source,
    depth: Depth,
) -> anyhow::Result<Layout> {
    let config::Source { name, table, .. } = source;
    let found = match catalog::relation(conn, table).await {
        Ok(found) => found,
        Err(error) => return Err(blame(conn, source, "table", error, Needs::Select).await),
    };
    let Some(relation) = found else {
        refuse!("source {name:?}: table: there is no table {table}; write it as schema.table");
    };
    if schema::is_ours(&relation.name) {
        refuse!(
            "source {name:?}: table: {table} is the daemon's own {}; write yours as schema.table",
            relation.name
        );
    }
    // Its list of zones may be older than ours.
    if let Some(wanted) = source.time_zone() {
        match zone::set(conn, wanted).await {
            Ok(()) => zone::set(conn, Zone::UTC).await?,
            Err(error) => return Err(blame(conn, source, "time_zone", error, Needs::Select).await),
        }
    }
    let relation = &relation;
    in_zone(conn, source, async |conn| {
        Verifier { conn, source, relation, depth, advice: Vec::new() }.layout().await
    })
    .await
}

impl Verifier<'_> {
    async fn layout(mut self) -> anyhow::Result<Layout> {
        // Taken first, so that a change made meanwhile is not taken for what was verified. If it
        // fails, one of the tests below says which setting is at fault.
        let shape = self.shape().await;
        let (source, read) = (self.source, &self.source.read);
        let (key, status) =
            (self.column("key", &source.key)?, self.column("status", &source.status)?);
        self.type_of("table", &format!("({}, {})", key.quoted, status.quoted)).await?;
        let pending = self.one_of("pending", status, &source.pending.0).await?;

        let mut written = BTreeMap::new();
        for (ours, write) in source.writes() {
            let Some(word) = &write.status else { continue };
            written.insert(ours, self.word(&format!("write.{ours}.status"), status, word).await?);
        }
        let mut meanings = Vec::new();
        for (meaning, key, words) in source.meanings() {
            meanings.push((meaning, self.one_of(key, status, words).await?));
        }
        let filter = bracketed(source.filter.as_deref().unwrap_or("true"));
        self.type_of("where", &format!("{filter} and true")).await?;

        let reference = self.text("reference", Some(&read.reference)).await?;
        let kind = self.text("kind", Some(&read.kind)).await?;
        let (created_at, created_in_zone) =
            self.time("created_at", read.created_at.as_deref()).await?;
        let (expires_at, expires_in_zone) =
            self.time("expires_at", read.expires_at.as_deref()).await?;
        let options =
            format!("{}::jsonb::text", bracketed(read.options.as_deref().unwrap_or("null")));
        self.type_of("read.options", &options).await?;
        let no_invoices = match (&read.created_at, created_in_zone && expires_in_zone) {
            (None, _) => Some(
                "a va_number or payment_link needs read.created_at, to tell its payment from an \
                 older one",
            ),
            (_, false) => Some(
                "a va_number or payment_link needs read.created_at and read.expires_at with a \
                 time zone; set time_zone",
            ),
            (_, true) => None,
        };
        let parts = Parts {
            default_account: catalog::literal(self.conn, &source.default_account.0).await?,
            made_at: self.comparable(read.created_at.as_deref()).await?,
            takes_invoices: no_invoices.is_none(),
            table: &self.relation.name,
            key,
            status,
            meanings,
            terms: vec![
                ("kind", kind.clone()),
                ("reference", format!("nullif({reference}, '')")),
                ("amount", self.text("amount", read.amount.as_deref()).await?),
                ("account_id", self.text("account_id", read.account_id.as_deref()).await?),
                (
                    "merchant_reference",
                    self.text("merchant_reference", read.merchant_reference.as_deref()).await?,
                ),
                ("options", options),
                ("expires_at", expires_at),
            ],
            pending,
            filter,
            kind,
            reference,
            created_at,
        };

        let reads =
            parts.terms.iter().map(|(_, value)| value).chain([&parts.filter, &parts.created_at]);
        self.policies(&Vec::from_iter(reads.map(String::as_str)).join(", ")).await?;

        let mut writes = BTreeMap::new();
        for (ours, write) in source.writes().filter(|(_, it)| it.action() == Action::Update) {
            let update = self.update(&parts, ours, &written[&ours], write).await;
            writes.insert(ours, self.or_unfit(update)?);
        }
        let shape = self.or_blame("table", shape, Needs::Select).await?;
        self.advise(&parts);
        Ok(Layout {
            sql: parts.reads(),
            writes,
            no_invoices,
            converts_times: self.converts_times(),
            unsearchable: Default::default(),
            shape,
            advice: self.advice,
        })
    }

    /// Only a table's own column, read as UTC, is sure to give the time that the app stored.
    fn converts_times(&self) -> bool {
        let is_column = |expression: &String| self.relation.column(expression.trim()).is_some();
        self.relation.is_view
            || self.source.time_zone().is_some_and(|zone| zone != Zone::UTC)
            || !self.source.read.created_at.as_ref().is_none_or(is_column)
    }

    /// In a daemon that is running, a write that no longer fits fails alone.
    fn or_unfit<T>(&self, result: anyhow::Result<T>) -> anyhow::Result<Result<T, Text>> {
        match result {
            Err(error) if self.depth == Depth::Reading && error.is::<SettingsError>() => {
                Ok(Err(Text::new(error.to_string())))
            }
            result => result.map(Ok),
        }
    }
}
