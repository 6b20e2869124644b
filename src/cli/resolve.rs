//! `resolve`

use std::{collections::HashSet, env};

use anyhow::ensure;
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use nix::unistd::{Uid, User};
use sqlx::PgConnection;
use strum::VariantNames;

use super::{
    briefly,
    bulk::{Action, RowResult, Selection},
    connect::connect,
    output::{name, or_blank},
};
use crate::{
    config::Settings,
    model::{
        Time,
        answer::Evidence,
        mapping::MappingStatus,
        source_link::SourceState,
        status::{Review, Status},
        transaction::{Actor, Transaction, TransactionId},
        transitions::Party,
    },
    ops::{bulk, listing::Filter},
    settle::change::{self, ProposedChange, SavedChange},
    source::{self, Syncing, Table},
    transactions::rows,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// The status that you have decided on
    #[arg(long, value_parser = final_status())]
    status: Status,
    /// Why; it is kept with the event
    #[arg(long, value_parser = NonEmptyStringValueParser::new(), value_name = "TEXT")]
    note: String,
    /// Who decided [default: your login name]
    #[arg(long, value_name = "NAME")]
    by: Option<String>,
}

fn final_status() -> impl TypedValueParser<Value = Status> {
    let finals = Status::VARIANTS
        .iter()
        .filter(|merchant_status| **merchant_status != <&str>::from(Status::Pending));
    PossibleValuesParser::new(finals).try_map(|merchant_status| merchant_status.parse())
}

struct Decision {
    status: Status,
    note: String,
    by: String,
    tables: Vec<Table>,
    /// The flag that the rows were selected by, which the person therefore knows them to have.
    known_flag: Option<Review>,
    /// The invoices that are flagged for a payment that another order may have made.
    sharing: HashSet<TransactionId>,
}

pub async fn resolve(settings: &Settings, args: Args) -> anyhow::Result<()> {
    let Args { selection, status, note, by } = args;
    let filter = selection.filter(settings)?;
    let (mut conn, tables) = briefly(async {
        let (mut conn, mut tables) = (connect(settings).await?, Vec::new());
        let mut sources = Vec::from_iter(&settings.sources);
        if filter.is_none() {
            let theirs = selection.which.find(&mut conn, settings).await?.source_link;
            sources.retain(|source| theirs.as_ref().is_some_and(|it| it.source == source.name));
        }
        for source in sources {
            tables.push(source::verify(&mut conn, source).await?);
        }
        Ok((conn, tables))
    })
    .await?;
    let known_flag = filter.as_ref().and_then(|filter| filter.review.flatten());
    let sharing = briefly(async { Ok(rows::sharing_a_payment(&mut conn).await?) }).await?;
    let decision = Decision {
        status,
        note,
        by: who(by),
        tables,
        known_flag,
        sharing: HashSet::from_iter(sharing),
    };
    match filter.map(|filter| Filter { is_open: true, ..filter }) {
        None => briefly(selection.on_one(&mut conn, settings, &decision)).await,
        Some(filter) => selection.on_many(&mut conn, filter, selection.yes, &decision).await,
    }
}

impl Action for Decision {
    fn spares(&self, row: &Transaction) -> Option<String> {
        bulk::spared(row, self.status, self.known_flag, self.sharing.contains(&row.id))
            .map(|why| why.to_string())
    }

    fn source_to_update(&self, row: &Transaction) -> Option<&str> {
        let source = &row.source_link.as_ref()?.source;
        let table = self.tables.iter().find(|it| it.name == *source && it.updates(self.status))?;
        Some(&table.name)
    }

    async fn act(
        &self,
        conn: &mut PgConnection,
        before: Transaction,
        now: Time,
    ) -> anyhow::Result<RowResult> {
        let mut row = before.clone();
        row.change_status(self.status, Party::Operator, now);
        row.clear_review_if(|review| !review.is_about_write_back());
        row.resolved_at = Some(now);
        row.check_at(None);
        let proposal = ProposedChange {
            row,
            actor: Actor::Operator(self.by.clone()),
            evidence: Evidence { note: Some(self.note.clone()), ..Evidence::default() },
            sync: Syncing::Update,
            mapping: MappingStatus::Untested,
        };
        let applied = change::apply(conn, &self.tables, before, proposal, now).await?;
        ensure!(
            applied.after.status == self.status,
            "nothing was changed: the row of {} in your table has moved on, or cannot be read; see \
             `show`",
            name(&applied.after)
        );
        let message = describe(&applied);
        Ok(RowResult::Done(applied.after.into(), message))
    }
}

/// The name that was given, or else the login name.
pub fn who(given: Option<String>) -> String {
    let own = || Some(User::from_uid(Uid::current()).ok()??.name);
    let known = given.or_else(|| env::var("SUDO_USER").ok()).or_else(own);
    known.unwrap_or_else(|| format!("uid {}", Uid::current()))
}

fn describe(SavedChange { before, after, dry_run, .. }: &SavedChange) -> String {
    let change = match after.differs_from(before) {
        true => format!("{} is now {}.", name(after), after.status),
        false => format!("{} was {} already.", name(after), after.status),
    };
    let theirs = after.source_link.as_ref().map(|source_link| match after.review {
        Some(Review::WriteFailed | Review::UnmappedStatus) => format!(
            " The write to your table is still owed: {}.",
            or_blank(after.polling.last_error.as_ref())
        ),
        _ if dry_run.is_some() => {
            " Its source is in a dry run, so the write to your table is held.".into()
        }
        _ if after.owes_write() && source_link.webhook.is_some() => {
            " The daemon takes care of its webhook; see `show`.".into()
        }
        _ if after.owes_write() => " The write to your table is owed; see `show`.".into(),
        _ if source_link.state == SourceState::Written
            && before
                .source_link
                .as_ref()
                .is_some_and(|earlier| earlier.merchant_status != source_link.merchant_status) =>
        {
            let earlier =
                before.source_link.as_ref().and_then(|earlier| earlier.merchant_status.as_ref());
            let caveat = earlier
                .map(|_| " What the earlier write's `columns` and `then` did is not undone.");
            format!(" Your table has been written.{}", or_blank(caveat))
        }
        _ => " Your table was left as it is.".into(),
    });
    change + &or_blank(theirs)
}
