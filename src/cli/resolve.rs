//! `resolve`

use std::env;

use anyhow::ensure;
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use nix::unistd::{Uid, User};
use sqlx::Connection;
use strum::VariantNames;

use super::{
    connect::connect,
    lookup::Which,
    output::{Detail, Format, name, or_blank},
};
use crate::{
    config::Settings,
    daemon::change::{self, ProposedChange, SavedChange, Syncing},
    domain::{
        answer::Evidence,
        proof::Standing,
        source_row::SourceState,
        status::{Review, Status},
        transaction::Actor,
        transitions::Party,
    },
    source,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    which: Which,
    /// The status that you have decided on
    #[arg(long, value_parser = final_status())]
    status: Status,
    /// Why; it is kept with the event
    #[arg(long, value_parser = NonEmptyStringValueParser::new(), value_name = "TEXT")]
    note: String,
    /// Who decided [default: your login name]
    #[arg(long, value_name = "NAME")]
    by: Option<String>,
    #[command(flatten)]
    format: Format,
}

fn final_status() -> impl TypedValueParser<Value = Status> {
    let finals = Status::VARIANTS.iter().filter(|word| **word != <&str>::from(Status::Pending));
    PossibleValuesParser::new(finals).try_map(|word| word.parse())
}

pub async fn resolve(settings: &Settings, args: Args) -> anyhow::Result<()> {
    let mut conn = connect(settings).await?;
    let source_row = args.which.find(&mut conn).await?.source_row;
    let mut tables = Vec::new();
    for source in settings.sources.iter().filter(|source| {
        source_row.as_ref().is_some_and(|source_row| source_row.source == source.name)
    }) {
        tables.push(source::verify(&mut conn, source).await?);
    }

    let mut transaction = conn.begin().await?;
    let (before, now) = args.which.lock(&mut transaction).await?;
    let mut row = before.clone();
    row.change_status(args.status, Party::Operator, now);
    row.clear_review_if(|review| !review.is_about_write_back());
    row.resolved_at = Some(now);
    row.check_at(None);
    let evidence = Evidence { note: Some(args.note), ..Evidence::default() };
    let proposal = ProposedChange {
        row,
        actor: Actor::Operator(who(args.by)),
        evidence,
        sync: Syncing::Yes,
        mapping: Standing::Untested,
    };
    let applied = change::apply(&mut transaction, &tables, before, proposal, now).await?;
    let after = &applied.after;
    ensure!(
        after.status == args.status,
        "nothing was changed: the row of {} in your table has moved on, or cannot be read; see \
         `show`",
        name(after)
    );
    transaction.commit().await?;
    args.format.print(&Detail::from(after), || describe(&applied))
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
    let theirs = after.source_row.as_ref().map(|source_row| match after.review {
        Some(Review::WriteFailed | Review::UnmappedStatus) => format!(
            " The write to your table is still owed: {}.",
            or_blank(after.polling.last_error.as_ref())
        ),
        _ if dry_run.is_some() => {
            " Its source is in a dry run, so the write to your table is held.".into()
        }
        _ if after.owes_write() && source_row.webhook.is_some() => {
            " The daemon takes care of its webhook; see `show`.".into()
        }
        _ if source_row.state == SourceState::Written
            && before
                .source_row
                .as_ref()
                .is_some_and(|earlier| earlier.word != source_row.word) =>
        {
            let earlier = before.source_row.as_ref().and_then(|earlier| earlier.word.as_ref());
            let caveat = earlier
                .map(|_| " What the earlier write's `columns` and `then` did is not undone.");
            format!(" Your table has been written.{}", or_blank(caveat))
        }
        _ => " Your table was left as it is.".into(),
    });
    change + &or_blank(theirs)
}
