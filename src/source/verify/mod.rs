//! Holds a `[[source]]` against the database, changing nothing, and names what does not fit.

mod verifier;
mod writes;

use std::collections::BTreeMap;

use sqlx::PgConnection;

use self::verifier::{Verifier, blame, bracketed};
use super::{catalog, statements::Parts, table::Table};
use crate::config::{self, refuse};

/// A table larger than this is worth an index on its pending rows.
const LARGE: f32 = 10_000.0;

/// Fails with a `SettingsError`, unless Postgres went away.
pub async fn verify(conn: &mut PgConnection, source: &config::Source) -> anyhow::Result<Table> {
    let found = catalog::relation(conn, &source.table).await;
    let Some(relation) = found
        .map_err(|error| blame(source, "table", error, "grant usage on its schema to this role"))?
    else {
        refuse!(
            "source {:?}: table: there is no table {}; write it as schema.table",
            source.name,
            source.table
        );
    };
    Verifier { conn, source, relation: &relation, advice: Vec::new() }.table().await
}

impl Verifier<'_> {
    async fn table(mut self) -> anyhow::Result<Table> {
        let (source, read) = (self.source, &self.source.read);
        let (key, status) =
            (self.column("key", &source.key)?, self.column("status", &source.status)?);
        self.type_of("table", &format!("({}, {})", key.quoted, status.quoted)).await?;
        let pending = self.one_of("pending", status, &source.pending.0).await?;

        let mut written = BTreeMap::new();
        for (ours, write) in source.writes() {
            written.insert(
                ours,
                self.word(&format!("write.{ours}.status"), status, &write.status).await?,
            );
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
                 time zone",
            ),
            (_, true) => None,
        };
        let parts = Parts {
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

        let mut writes = BTreeMap::new();
        for (ours, write) in source.writes() {
            writes.insert(ours, self.write_back(&parts, ours, &written[&ours], write).await?);
        }
        self.advise(&parts);
        Ok(Table {
            name: source.name.clone(),
            dry_run: source.dry_run,
            sql: parts.reads(),
            writes,
            no_invoices,
            unsearchable: Default::default(),
            advice: self.advice,
        })
    }

    fn advise(&mut self, parts: &Parts) {
        let Parts { table, key, status, pending, .. } = parts;
        if self.relation.rows > LARGE && !status.indexed {
            self.advice.push(format!(
                "finding pending rows reads all of {table} every few seconds; run: create index \
                 concurrently on {table} ({}) where {pending}",
                key.quoted
            ));
        }
        if !key.is_unique {
            self.advice.push(format!(
                "key {} has no unique index of its own; a write that matches two rows is refused",
                key.quoted
            ));
        }
        if self.source.read.amount.is_none() {
            self.advice
                .push("read.amount is not set, so a success is accepted for any amount".into());
        }
    }
}
