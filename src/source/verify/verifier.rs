//! Tries one name, word or expression of a source, and says which setting is at fault.

use sqlx::{
    AssertSqlSafe, Column as _, Connection, Executor, PgConnection, SqlSafeStr, Statement, TypeInfo,
};

use super::blame::{Needs, blame, is_miswritten};
use crate::{
    config::{self, SettingsError, refuse},
    source::catalog::{self, Column, Relation},
};

pub struct Verifier<'a> {
    pub conn: &'a mut PgConnection,
    pub source: &'a config::Source,
    pub relation: &'a Relation,
    pub depth: Depth,
    pub advice: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    Everything,
    /// Writes are built but not rehearsed: each will show for itself whether it works.
    Reading,
}

impl<'a> Verifier<'a> {
    pub fn column(&self, key: &str, name: &str) -> Result<&'a Column, SettingsError> {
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
    pub async fn one_of(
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
    pub async fn word(&mut self, key: &str, status: &Column, word: &str) -> anyhow::Result<String> {
        let literal = catalog::literal(self.conn, word).await?;
        let cast = sqlx::query(AssertSqlSafe(format!("select {literal}::{}", status.type_name)));
        match cast.persistent(false).execute(&mut *self.conn).await {
            Ok(_) => Ok(literal),
            Err(error) if !is_miswritten(&error) => Err(error.into()),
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
    pub async fn type_of(&mut self, key: &str, expression: &str) -> anyhow::Result<String> {
        let name = &self.relation.name;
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
        let typed = typed.await;
        self.or_blame(key, typed, Needs::Select).await
    }

    pub async fn or_blame<T>(
        &mut self,
        key: &str,
        result: sqlx::Result<T>,
        needs: Needs<'_>,
    ) -> anyhow::Result<T> {
        match result {
            Ok(value) => Ok(value),
            Err(error) => Err(blame(self.conn, self.source, key, error, needs).await),
        }
    }

    /// Only the merchant knows which zone it is, and a guess that is pasted in expires paid orders.
    pub fn warn_of_zone(&mut self, what: String) {
        if self.source.time_zone().is_none() {
            self.advice.push(format!(
                "{what}, and is taken as UTC; set time_zone to the zone in which your app stores \
                 its times, even if that is \"UTC\""
            ));
        }
    }

    pub async fn text(&mut self, name: &str, expression: Option<&str>) -> anyhow::Result<String> {
        let expression = bracketed(expression.unwrap_or("null"));
        Ok(match self.type_of(&format!("read.{name}"), &expression).await?.as_str() {
            "JSON" | "JSONB" => format!("({expression} #>> '{{}}')"),
            "NUMERIC" | "MONEY" => format!("trim_scale({expression}::numeric)::text"),
            // A cast to numeric keeps 6 digits of a real, and 15 of a double. That rids a fraction
            // of its noise, but a whole number needs them all.
            "FLOAT8" => format!(
                "trim_scale(case when {expression} = trunc({expression})
                     then {expression}::text::numeric else {expression}::numeric end)::text"
            ),
            "FLOAT4" => {
                self.advice.push(format!(
                    "read.{name} is a real, which cannot hold every whole number above 16777216, \
                     nor sen above 131072; make it numeric"
                ));
                format!("trim_scale({expression}::text::numeric)::text")
            }
            _ => format!("{expression}::text"),
        })
    }

    /// `read.created_at` as something to compare a time with.
    pub async fn comparable(&mut self, expression: Option<&str>) -> anyhow::Result<Option<String>> {
        let Some(expression) = expression.map(bracketed) else { return Ok(None) };
        let is_plain = self.type_of("read.created_at", &expression).await? == "TIMESTAMP";
        Ok(Some(if is_plain { expression } else { format!("{expression}::timestamptz") }))
    }

    /// The expression as Unix seconds, and whether its time zone is known.
    pub async fn time(
        &mut self,
        name: &str,
        expression: Option<&str>,
    ) -> anyhow::Result<(String, bool)> {
        let key = format!("read.{name}");
        let (is_set, expression) = (expression.is_some(), bracketed(expression.unwrap_or("null")));
        let r#type = self.type_of(&key, &expression).await?;
        let zoneless = matches!(r#type.as_str(), "TIMESTAMP" | "DATE");
        if zoneless {
            self.warn_of_zone(format!("{key} has no time zone"));
        } else if is_set && matches!(r#type.as_str(), "TEXT" | "VARCHAR") {
            self.warn_of_zone(format!("{key} is text, in which a time may have no time zone"));
        }
        let mut time = format!("{expression}::timestamptz");
        if is_set && name == "expires_at" && matches!(r#type.as_str(), "DATE" | "TEXT" | "VARCHAR")
        {
            // A bill that is due on a day can be paid all of that day.
            time = format!(
                "case when btrim({expression}::text) ~ '^[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}$'
                     then ({expression}::date + 1)::timestamptz - interval '1 second'
                     else {time} end"
            );
        }
        let seconds = format!("extract(epoch from {time})::float8");
        self.type_of(&key, &seconds).await?;
        Ok((seconds, !zoneless || self.source.time_zone().is_some()))
    }
}

/// The line break ends any `--` comment in the expression.
pub fn bracketed(expression: &str) -> String {
    format!("({expression}\n)")
}
