//! Checks a source's write-backs by planning them, without running them.

use sqlx::{AssertSqlSafe, Connection, Executor, Postgres, SqlSafeStr, Statement, Type};

use super::verifier::{Depth, Verifier, blame};
use crate::{
    config::{self, OurColumn, refuse},
    domain::status::Status,
    source::{
        catalog::{Column, Relation},
        statements::Parts,
        table::WriteBack,
    },
    store::sqlstate,
};

impl Verifier<'_> {
    pub(super) async fn write_back(
        &mut self,
        parts: &Parts<'_>,
        status: Status,
        word: &str,
        write: &config::Write,
    ) -> anyhow::Result<WriteBack> {
        let Relation { name, role, .. } = self.relation;
        let key = format!("write.{status}");
        let mut columns: Vec<(&Column, OurColumn)> = Vec::new();
        for (theirs, ours) in &write.columns {
            columns.push((self.column(&format!("{key}.columns"), theirs)?, ours.0));
        }
        for (theirs, ours) in &columns {
            if theirs.type_name == "real"
                && matches!(ours, OurColumn::ReportedAmount | OurColumn::Fee)
            {
                let column = &theirs.quoted;
                self.advice.push(format!(
                    "{key}.columns: {column} is a real, which rounds large amounts; make it numeric"
                ));
            }
        }
        let update = parts.update(word, &columns);

        let written: Vec<_> = [parts.status]
            .into_iter()
            .chain(columns.iter().map(|(column, _)| *column))
            .map(|column| column.quoted.as_str())
            .collect();
        let grant = format!("run: grant update ({}) on {name} to {role}", written.join(", "));
        let no_key = if parts.key.type_name == "uuid" {
            "00000000-0000-0000-0000-000000000000"
        } else {
            "0"
        };
        self.rehearse(&key, &update, no_key, columns.len() + 2, &grant).await?;
        if let Some(then) = &write.then {
            self.rehearse(
                &format!("{key}.then"),
                then,
                no_key,
                1,
                &format!("grant {role} what this statement needs"),
            )
            .await?;
        }
        Ok(WriteBack {
            assignment: format!("{} = {word}", parts.status.quoted),
            update,
            columns: columns
                .into_iter()
                .map(|(theirs, ours)| (theirs.name.clone(), ours))
                .collect(),
            then: write.then.as_deref().map(Into::into),
        })
    }

    /// Plans `statement` without running it, which checks its grants too. A dry run needs none.
    async fn rehearse(
        &mut self,
        key: &str,
        statement: &str,
        row_key: &str,
        parameters: usize,
        grant: &str,
    ) -> anyhow::Result<()> {
        let verb = statement.split_whitespace().next().unwrap_or_default().to_lowercase();
        if !["select", "insert", "update", "delete", "merge", "with", "call"]
            .contains(&verb.as_str())
        {
            refuse!(
                "source {:?}: {key} must be one select, insert, update, delete, merge or call \
                 statement",
                self.source.name
            );
        }
        if self.depth == Depth::Reading {
            return Ok(());
        }
        let rehearsal = async {
            let mut read_only = self.conn.begin_with("begin read only").await?;
            let types = vec![<str as Type<Postgres>>::type_info(); parameters];
            let prepared =
                read_only.prepare_with(AssertSqlSafe(statement).into_sql_str(), &types).await?;
            if prepared
                .parameters()
                .is_some_and(|found| found.either(<[_]>::len, |count| count) > parameters)
            {
                return Err(sqlx::Error::InvalidArgument(
                    "it can have one parameter only: $1, the key".into(),
                ));
            }
            if !self.source.dry_run && verb != "call" {
                let explain =
                    sqlx::query(AssertSqlSafe(format!("explain {statement}"))).bind(row_key);
                (1..parameters)
                    .fold(explain, |query, _| query.bind(None::<&str>))
                    .execute(&mut *read_only)
                    .await?;
            }
            read_only.rollback().await
        };
        match rehearsal.await {
            // The made-up key does not suit the statement, which says nothing against it.
            Err(error)
                if sqlstate(&error).starts_with("22")
                    && error.to_string().contains(&format!("\"{row_key}\"")) =>
            {
                Ok(())
            }
            result => result.map_err(|error| blame(self.source, key, error, grant)),
        }
    }
}
