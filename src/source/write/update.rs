//! `action = "update"`: the guarded write, and what a dry run shows of it.

use sqlx::{AssertSqlSafe, PgConnection, types::Json};

use super::synced::{Synced, WriteContext};
use crate::{
    db::describe,
    model::{
        Time,
        answer::Evidence,
        source_link::{SourceLink, SourceState},
        status::Review,
        text::Text,
        transaction::Transaction,
        view::EventView,
        wib,
    },
    source::{failures::in_savepoint, statements::OurColumns, table::Update},
    transactions::{events, save::Event},
};

impl Update {
    /// Whether its `then` is given the event.
    fn tells(&self) -> bool {
        self.then.as_ref().is_some_and(|then| then.contains("$2"))
    }

    pub(super) async fn write(
        &self,
        conn: &mut PgConnection,
        key: &str,
        context: WriteContext<'_>,
        row: Transaction,
    ) -> sqlx::Result<Synced> {
        let mut written = row.clone();
        written.end_write_trouble();
        let run = async |conn: &mut _| self.run(conn, key, context, &written).await;
        let (word, is_recorded) = match in_savepoint(conn, run).await? {
            Ok(done) => done,
            Err(error) => {
                return Ok(Synced::refused(
                    row,
                    Review::WriteFailed,
                    describe(&error),
                    context.now,
                ));
            }
        };
        let note = wrote(&word);
        mark_written(&mut written, word);
        Ok(Synced { note: Some(note), is_recorded, ..Synced::as_it_is(written) })
    }

    /// Returns their status as it now reads, and whether our event has been stored.
    async fn run(
        &self,
        conn: &mut PgConnection,
        key: &str,
        context: WriteContext<'_>,
        row: &Transaction,
    ) -> sqlx::Result<(String, bool)> {
        let written_before = row.source_link.as_ref().filter(|it| it.state == SourceState::Written);
        let update = sqlx::query_scalar(AssertSqlSafe(self.statement.clone()))
            .bind(key)
            .bind(written_before.and_then(|source_link| source_link.merchant_status.as_deref()))
            .bind((!self.columns.is_empty()).then(|| Json(OurColumns::of(row))));
        let [word] =
            <[String; 1]>::try_from(update.fetch_all(&mut *conn).await?).map_err(|rows| {
                let why = format!(
                    "the update changed {} rows, not one; look for a trigger, a policy or a key \
                     that is not unique",
                    rows.len()
                );
                sqlx::Error::InvalidArgument(why)
            })?;

        let mut is_recorded = false;
        if let Some(then) = &self.then {
            let is_told = self.tells();
            is_recorded = is_told && context.before.status != row.status;
            if is_recorded {
                let Event { from, actor, evidence } = context.event.clone();
                let evidence = Evidence { source: Some(wrote(&word)), ..evidence };
                events::record(conn, row, &Event { from, actor, evidence }).await?;
            }
            let event = if is_told { events::of_status(conn, row).await? } else { None };
            let data = is_told.then(|| EventView {
                transaction: row.view(),
                event_id: event.as_ref().map(|event| event.id),
                previous_status: event.as_ref().map_or(row.status, |event| event.from_status),
                actor: event.as_ref().map_or("app", |event| &event.actor),
            });
            // Prepared each time, for what it returns may change with any table that it names.
            let then = sqlx::query(AssertSqlSafe(then.clone())).persistent(false);
            then.bind(key).bind(data.map(Json)).execute(&mut *conn).await?;
        }
        // A deferred constraint must object now, while that undoes this write and not our commit.
        // The next order in a batch may need it deferred again.
        let check = "set constraints all immediate; set constraints all deferred";
        sqlx::raw_sql(check).execute(conn).await?;
        Ok((word, is_recorded))
    }

    pub(super) async fn preview(
        &self,
        conn: &mut PgConnection,
        key: &str,
        row: Transaction,
        waits_until: Option<Time>,
    ) -> sqlx::Result<Synced> {
        let shown = row.as_logged();
        let values = sqlx::query_scalar(AssertSqlSafe(self.values.clone()))
            .bind(key)
            .bind(None::<&str>)
            .bind(Json(OurColumns::of(&shown)));
        let values: sqlx::Result<Vec<Option<String>>> =
            in_savepoint(conn, async |conn| values.fetch_one(conn).await).await?;
        let columns: String = match values {
            Ok(values) => (self.columns.iter().zip(values))
                .map(|(column, value)| match value {
                    Some(value) => format!(", {column} = '{}'", Text::new(value)),
                    None => format!(", {column} as it is"),
                })
                .collect(),
            Err(error) => format!(", but its columns would be refused: {}", describe(&error)),
        };
        let then = if self.then.is_some() { ", and runs `then`" } else { "" };
        let when = waits_until.map_or(String::new(), |at| format!("from {}, ", wib(at)));
        Ok(Synced::dry_run(row, format!("{when}sets {}{columns}{then}", self.assignment)))
    }
}

fn mark_written(row: &mut Transaction, word: String) {
    row.source_link = row.source_link.take().map(|source_link| SourceLink {
        state: SourceState::Written,
        merchant_status: Some(word),
        fingerprint: None,
        write_due_at: None,
        ..source_link
    });
}

fn wrote(word: &str) -> Text {
    Text::new(format!("wrote {word}"))
}
