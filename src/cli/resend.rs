//! `resend`

use sqlx::PgConnection;

use super::{
    briefly,
    bulk::{Action, RowResult, Selection},
    connect::connect,
    output::name,
};
use crate::{
    config::{Settings, Source},
    delivery::{callback::outbox, holds},
    model::{
        Time, description::describe, source_link::SourceLink, transaction::Transaction,
        webhook::WebhookState,
    },
    ops::listing::Filter,
    transactions::save::{Change, save},
};

struct Resend<'a> {
    sources: &'a [Source],
    /// The fleet has a `[callback]`.
    has_callback: bool,
    /// A webhook may be sent even if the handler may have heard it, or may yet from Singapay.
    is_sure: bool,
}

pub async fn resend(settings: &Settings, selection: Selection) -> anyhow::Result<()> {
    let filter = selection.filter(settings)?;
    let (mut conn, has_callback) = briefly(async {
        let mut conn = connect(settings).await?;
        let has_callback = outbox::are_queued(&mut conn).await?;
        Ok((conn, has_callback))
    })
    .await?;
    let action = Resend {
        sources: &settings.sources,
        has_callback,
        is_sure: filter.is_none() || selection.yes,
    };
    match filter.map(|filter| Filter { by_events: true, ..filter }) {
        None => briefly(selection.on_one(&mut conn, settings, &action)).await,
        Some(filter) => {
            let acts = selection.yes || filter.since.is_some();
            selection.on_many(&mut conn, filter, acts, &action).await
        }
    }
}

impl Action for Resend<'_> {
    async fn act(
        &self,
        conn: &mut PgConnection,
        mut row: Transaction,
        now: Time,
    ) -> anyhow::Result<RowResult> {
        let (name, may_write) = (name(&row), row.may_write());
        let source = row.source_link.as_ref().map(|source_link| &source_link.source);
        let settings = self.sources.iter().find(|it| Some(&it.name) == source);
        let settings = settings.and_then(|source| source.webhook.as_ref());
        let is_old =
            settings.is_some_and(|it| row.ended_no_sooner_than() + it.limits.max_age < now);
        let handler =
            settings.zip(describe(row.terms.kind).webhook).map(|(it, shape)| it.handler(shape));
        let left = |why: &str| Ok(RowResult::Left(why.into()));
        let message = match row.source_link.as_mut().filter(|it| it.write_due_at.is_some()) {
            Some(SourceLink { webhook: Some(webhook), write_due_at, write_from, .. }) => {
                if !may_write {
                    return left("its webhook is held by its flag; `resolve` it");
                }
                if webhook.may_be_on_its_way(now) {
                    return left("its webhook may be on its way; try again in half a minute");
                }
                if is_old && !self.is_sure {
                    return left("your staff may have dealt with it by now; --yes sends it");
                }
                if (webhook.state, webhook.tries) != (WebhookState::TurnedAway, 0) && !self.is_sure
                {
                    return left("your handler may hear its webhook twice; --yes sends it");
                }
                webhook.request(now);
                (*write_due_at, *write_from) = (Some(now), Some(now));
                if let Some(handler) = handler {
                    holds::lift_hold(conn, &handler.to_string()).await?;
                }
                save(conn, &[Change { row: row.clone(), event: None }]).await?;
                format!("The webhook for {name} is due now, if your row is still pending.")
            }
            _ if !self.has_callback => {
                return left(
                    "there is nothing to send: it is owed no webhook, and there is no [callback]",
                );
            }
            owed => match outbox::send_again(conn, row.id).await? {
                0 => return left("there is nothing to send: it has had no event"),
                _ if owed.is_some() => {
                    format!("The callback for {name} is sent once its write-back is done.")
                }
                _ => format!("The callback for {name} is due now."),
            },
        };
        Ok(RowResult::Done(row.into(), message))
    }
}
