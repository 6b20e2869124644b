//! Checks a source's updates by planning them, without running them.

use sqlx::{
    AssertSqlSafe, Connection, Executor, PgConnection, Postgres, SqlSafeStr, Statement, Type,
    postgres::PgTypeInfo, types::Json,
};

use super::{
    blame::Needs,
    policies::Command,
    verifier::{Depth, Verifier},
    words::{has_word, verb},
};
use crate::{
    config::{self, refuse},
    db::sqlstate,
    model::status::Status,
    source::{
        catalog::Column,
        statements::{Parts, column_value},
        table::Update,
    },
};

/// A statement, and how it is tried.
struct Rehearsal<'a> {
    statement: &'a str,
    /// A key of the right type.
    row_key: &'a str,
    /// The parameters are this many of text, and then one of JSON.
    texts: usize,
    /// On the table that it writes to, if that can be told.
    privileges: &'a str,
}

impl Verifier<'_> {
    pub(super) async fn update(
        &mut self,
        parts: &Parts<'_>,
        status: Status,
        word: &str,
        write: &config::Write,
    ) -> anyhow::Result<Update> {
        let key = format!("write.{status}");
        let row_key = match parts.key.type_name.as_str() {
            "uuid" => "00000000-0000-0000-0000-000000000000",
            _ => "0",
        };
        let mut values = Vec::new();
        for (theirs, expression) in &write.columns {
            let column = self.column(&format!("{key}.columns"), theirs)?;
            let value = column_value(column, expression);
            // Apart from their table, so that a slip cannot name one of its columns.
            let statement = &format!("select {value}");
            let alone = Rehearsal { statement, row_key, texts: 2, privileges: "select" };
            self.rehearse(&format!("{key}.columns.{theirs}"), alone).await?;
            self.policies_of_write(statement, row_key, 2).await?;
            self.advise_on(&key, column, expression);
            values.push((column, value));
        }

        let columns = Vec::from_iter(values.iter().map(|(column, _)| column.quoted.clone()));
        let written = [std::slice::from_ref(&parts.status.quoted), &columns].concat().join(", ");
        let (statement, privileges) = (parts.update(word, &values), &format!("update ({written})"));
        self.rehearse(&key, Rehearsal { statement: &statement, row_key, texts: 2, privileges })
            .await?;
        if let Some(then) = &write.then {
            let key = format!("{key}.then");
            let privileges = match verb(then).as_str() {
                "select" => "select",
                "insert" if has_word(then, "update") => "select, insert, update",
                "insert" if has_word(then, "conflict") || has_word(then, "returning") => {
                    "select, insert"
                }
                "insert" => "insert",
                "update" => "select, update",
                "delete" => "select, delete",
                "merge" | "with" | "call" => "",
                _ => refuse!(
                    "source {:?}: {key} must be one select, insert, update, delete, merge or call \
                     statement",
                    self.source.name
                ),
            };
            self.rehearse(&key, Rehearsal { statement: then, row_key, texts: 1, privileges })
                .await?;
            self.policies_of_write(then, row_key, 1).await?;
        }
        let as_text = Vec::from_iter(values.iter().map(|(_, value)| format!("{value}::text")));
        Ok(Update {
            statement,
            then: write.then.as_deref().map(Into::into),
            assignment: format!("{} = {word}", parts.status.quoted),
            columns,
            values: format!("select array[{}]::text[]", as_text.join(", ")).into(),
        })
    }

    /// A statement that row-level security leaves no row does nothing, and does not fail.
    async fn policies_of_write(
        &mut self,
        statement: &str,
        row_key: &str,
        texts: usize,
    ) -> anyhow::Result<()> {
        if self.depth == Depth::Reading || self.source.dry_run || verb(statement) == "call" {
            return Ok(());
        }
        let plan = async |conn: &mut _| explain(conn, statement, row_key, texts).await;
        let command = match verb(statement).as_str() {
            "update" => Some(Command::Update),
            "delete" => Some(Command::Delete),
            _ => None,
        };
        self.policies_of(statement, command, plan).await
    }

    fn advise_on(&mut self, key: &str, column: &Column, expression: &str) {
        let Column { quoted, type_name, .. } = column;
        let is_money =
            ["amount", "fee"].iter().any(|name| expression.to_lowercase().contains(name));
        match type_name.as_str() {
            "real" if is_money => self.advice.push(format!(
                "{key}.columns: {quoted} is a real, which rounds large amounts; make it numeric"
            )),
            "timestamp without time zone" | "date" => {
                self.warn_of_zone(format!("{key}.columns: {quoted} has no time zone"));
            }
            _ => {}
        }
    }

    /// Plans the statement without running it, which checks its grants too. A dry run needs none.
    async fn rehearse(&mut self, key: &str, rehearsal: Rehearsal<'_>) -> anyhow::Result<()> {
        let Rehearsal { statement, row_key, texts, privileges } = rehearsal;
        if self.depth == Depth::Reading {
            return Ok(());
        }
        let planned = async {
            let mut read_only = self.conn.begin_with("begin read only").await?;
            let mut types: Vec<PgTypeInfo> = vec![<str as Type<Postgres>>::type_info(); texts];
            types.push(<Json<()> as Type<Postgres>>::type_info());
            let prepared =
                read_only.prepare_with(AssertSqlSafe(statement).into_sql_str(), &types).await?;
            let found = prepared.parameters().map(|found| found.either(<[_]>::len, |count| count));
            if found > Some(types.len()) {
                return Err(sqlx::Error::InvalidArgument(
                    "it can have two parameters only: $1, the key, and $2, the event".into(),
                ));
            }
            if !self.source.dry_run && verb(statement) != "call" {
                explain(&mut read_only, statement, row_key, texts).await?;
            }
            read_only.rollback().await
        };
        match planned.await {
            // The made-up key does not suit the statement, which says nothing against it.
            Err(error)
                if sqlstate(&error).starts_with("22")
                    && error.to_string().contains(&format!("\"{row_key}\"")) =>
            {
                Ok(())
            }
            result => self.or_blame(key, result, Needs::Writing { statement, privileges }).await,
        }
    }
}

async fn explain(
    conn: &mut PgConnection,
    statement: &str,
    row_key: &str,
    texts: usize,
) -> sqlx::Result<()> {
    let explain = sqlx::query(AssertSqlSafe(format!("explain {statement}"))).bind(row_key);
    let explain = (1..texts).fold(explain, |query, _| query.bind(None::<&str>));
    explain.bind(None::<Json<()>>).execute(conn).await.map(drop)
}
