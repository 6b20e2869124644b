//! Holds a `[[source]]` against the database, changing nothing, and names what does not fit.

mod writes;

use std::collections::BTreeMap;

use sqlx::{
    AssertSqlSafe, Column as _, Connection, Executor, PgConnection, SqlSafeStr, Statement, TypeInfo,
};

use super::{
    Table,
    catalog::{self, Column, Relation},
    statements::Parts,
};
use crate::{
    config::{self, SettingsError, refuse},
    store::{describe, is_outage, sqlstate},
};

/// A table larger than this is worth an index on its pending rows.
const LARGE: f32 = 10_000.0;

struct Verifier<'a> {
    conn: &'a mut PgConnection,
    source: &'a config::Source,
    relation: &'a Relation,
    advice: Vec<String>,
}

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

fn blame(source: &config::Source, key: &str, error: sqlx::Error, grant: &str) -> anyhow::Error {
    if is_outage(&error) {
        return error.into();
    }
    let fix = match &*sqlstate(&error) {
        "42501" => grant,
        "42703" if key.starts_with("read.") => {
            "correct the expression; a fixed word needs single quotes of its own, as in \"'card'\""
        }
        _ => "correct it in the settings",
    };
    SettingsError(format!("source {:?}: {key}: {}; {fix}", source.name, describe(&error))).into()
}

impl<'a> Verifier<'a> {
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
        for (standing, key, words) in source.meanings() {
            meanings.push((standing, self.one_of(key, status, words).await?));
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

    fn column(&self, key: &str, name: &str) -> Result<&'a Column, SettingsError> {
        self.relation.column(name).ok_or_else(|| {
            let names: Vec<_> =
                self.relation.columns.iter().map(|column| column.name.as_str()).collect();
            SettingsError(format!(
                "source {:?}: {key}: {} has no column {name:?}; it has {}",
                self.source.name,
                self.relation.name,
                names.join(", ")
            ))
        })
    }

    /// The condition that the status is one of `words`.
    async fn one_of(
        &mut self,
        key: &str,
        status: &Column,
        words: impl IntoIterator<Item = &String>,
    ) -> anyhow::Result<String> {
        let mut literals = Vec::new();
        for word in words {
            literals.push(self.word(key, status, word).await?);
        }
        Ok(if literals.is_empty() {
            "false".into()
        } else {
            format!("{} in ({})", status.quoted, literals.join(", "))
        })
    }

    /// `word` as a literal, if the status column can hold it.
    async fn word(&mut self, key: &str, status: &Column, word: &str) -> anyhow::Result<String> {
        let literal = catalog::literal(self.conn, word).await?;
        let cast = sqlx::query(AssertSqlSafe(format!("select {literal}::{}", status.type_name)));
        match cast.persistent(false).execute(&mut *self.conn).await {
            Ok(_) => Ok(literal),
            Err(error) if is_outage(&error) => Err(error.into()),
            Err(_) => {
                let labels = sqlx::query_scalar(
                    "select string_agg(enumlabel, ', ' order by enumsortorder) from pg_enum
                     where enumtypid = $1::regtype",
                );
                let labels: Option<String> =
                    labels.bind(&status.type_name).fetch_one(&mut *self.conn).await?;
                let fix = labels.map_or("use a value of that type".into(), |labels| {
                    format!("use one of {labels}")
                });
                refuse!(
                    "source {:?}: {key}: the column {}, of type {}, cannot hold {word:?}; {fix}",
                    self.source.name,
                    status.quoted,
                    status.type_name
                )
            }
        }
    }

    /// Runs `expression` over no rows, and returns the name of its type.
    async fn type_of(&mut self, key: &str, expression: &str) -> anyhow::Result<String> {
        let Relation { name, role, .. } = self.relation;
        let query =
            AssertSqlSafe(format!("select {expression} from {name} limit 0")).into_sql_str();
        let typed = async {
            let mut read_only = self.conn.begin_with("begin read only").await?;
            sqlx::query(query.clone()).execute(&mut *read_only).await?;
            let statement = read_only.prepare(query).await?;
            read_only.rollback().await?;
            Ok(statement
                .columns()
                .first()
                .map_or(String::new(), |column| column.type_info().name().to_owned()))
        };
        let grant = format!(
            "run: grant select on {name} to {role}, and the same for any other table that it reads"
        );
        typed.await.map_err(|error| blame(self.source, key, error, &grant))
    }

    async fn text(&mut self, name: &str, expression: Option<&str>) -> anyhow::Result<String> {
        let expression = bracketed(expression.unwrap_or("null"));
        Ok(match self.type_of(&format!("read.{name}"), &expression).await?.as_str() {
            "JSON" | "JSONB" => format!("({expression} #>> '{{}}')"),
            "NUMERIC" | "FLOAT4" | "FLOAT8" | "MONEY" => {
                format!("trim_scale({expression}::numeric)::text")
            }
            _ => format!("{expression}::text"),
        })
    }

    /// The expression as Unix seconds, and whether its time zone is known.
    async fn time(
        &mut self,
        name: &str,
        expression: Option<&str>,
    ) -> anyhow::Result<(String, bool)> {
        let key = format!("read.{name}");
        let expression = bracketed(expression.unwrap_or("null"));
        let zoneless =
            matches!(self.type_of(&key, &expression).await?.as_str(), "TIMESTAMP" | "DATE");
        if zoneless {
            self.advice.push(format!(
                "{key} has no time zone and is read as UTC; say which it is, as in \"{name} at \
                 time zone 'Asia/Jakarta'\""
            ));
        }
        let seconds = format!("extract(epoch from {expression}::timestamptz)::float8");
        self.type_of(&key, &seconds).await?;
        Ok((seconds, !zoneless))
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

/// The line break ends any `--` comment in the expression.
fn bracketed(expression: &str) -> String {
    format!("({expression}\n)")
}
