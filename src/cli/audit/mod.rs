//! `audit`

mod sheet;
mod text;

use std::{
    io::{IsTerminal, Write, stderr},
    time::Duration,
};

use anyhow::bail;
use chrono::{NaiveDate, TimeDelta, Utc};
use clap::builder::NonEmptyStringValueParser;
use sqlx::Connection;
use tokio::time::sleep;

pub use self::text::findings as findings_text;
use super::{
    briefly,
    connect::connect,
    output::Format,
    resolve::who,
    run::stop_on_signal,
    sheet::{Book, OutputFile},
};
use crate::{
    audit::{
        Progress,
        rules::{Days, Finding, Verdict, day_of},
        store::findings,
    },
    config::{Settings, refuse},
    model::span::LIST_RETENTION,
    runtime::audit_by_hand::by_hand,
};

#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "Exit codes: 0 clean, 3 findings, 1 incomplete."
)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// The day, in Jakarta, or `today` for the day so far [default: yesterday]
    #[arg(long, value_name = "YYYY-MM-DD", value_parser = day, conflicts_with_all = ["from", "to"])]
    date: Option<NaiveDate>,
    /// The first of several days
    #[arg(long, value_name = "YYYY-MM-DD", value_parser = day)]
    from: Option<NaiveDate>,
    /// The last of them [default: yesterday]
    #[arg(long, value_name = "YYYY-MM-DD", value_parser = day, requires = "from")]
    to: Option<NaiveDate>,
    /// Also write the report to a .xlsx or .csv file
    #[arg(long, value_name = "FILE")]
    output: Option<OutputFile>,
    /// Read everything anew, even what an earlier audit has read
    #[arg(long)]
    reread: bool,
    /// Audit nothing, and show the open findings of every day
    #[arg(long, conflicts_with_all = ["date", "from", "to", "reread"])]
    open: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Accept findings as they stand; one opens again if its facts change
    Accept {
        #[arg(required = true, value_name = "ID")]
        ids: Vec<i64>,
        /// Why; it is kept with the finding
        #[arg(long, value_parser = NonEmptyStringValueParser::new(), value_name = "TEXT")]
        note: String,
        /// Who decided [default: your login name]
        #[arg(long, value_name = "NAME")]
        by: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Take back the acceptance of findings
    Reopen {
        #[arg(required = true, value_name = "ID")]
        ids: Vec<i64>,
        #[command(flatten)]
        format: Format,
    },
}

fn day(text: &str) -> Result<NaiveDate, &'static str> {
    match text {
        "today" => Ok(day_of(Utc::now())),
        date => date.parse().map_err(|_| "write a date such as 2026-03-04, or today"),
    }
}

/// Returns the exit code.
pub async fn audit(settings: &Settings, args: Args) -> anyhow::Result<u8> {
    match args.command {
        Some(Command::Accept { ids, note, by, format }) => {
            return briefly(set_acceptance(settings, &ids, Some((&who(by), &note)), format)).await;
        }
        Some(Command::Reopen { ids, format }) => {
            return briefly(set_acceptance(settings, &ids, None, format)).await;
        }
        None => {}
    }
    let days = args.days()?;
    let book = args.output.map(Book::create).transpose()?;
    if args.open {
        return open(settings, book, args.format).await;
    }
    let (stop, progress) = (stop_on_signal()?, Progress::default());
    let report = tokio::select! {
        report = by_hand(settings, days, args.reread, progress.clone(), &stop) => report?,
        never = show(&progress) => match never {},
    };
    args.format.print(&report, || text::report(&report))?;
    book.map_or(Ok(()), |book| sheet::report(book, &report))?;
    Ok(match report.verdict {
        Verdict::Clean => 0,
        Verdict::Findings => 3,
        Verdict::Incomplete => 1,
    })
}

impl Args {
    fn days(&self) -> anyhow::Result<Days> {
        let now = Utc::now();
        let (oldest, yesterday) = (day_of(now - LIST_RETENTION), day_of(now) - TimeDelta::days(1));
        let last = self.date.or(self.to).unwrap_or(self.from.into_iter().fold(yesterday, Ord::max));
        let first = self.from.unwrap_or(last);
        if first.max(last) > day_of(now) {
            refuse!("only days that have ended in Jakarta can be audited, and `today` so far");
        }
        if first > last {
            refuse!("--from is after --to");
        }
        if first <= oldest {
            refuse!("Singapay's lists reach back twelve months; begin after {oldest}");
        }
        Ok(Days { first, last })
    }
}

/// Keeps one line of a terminal up to date, and clears it when it is dropped.
async fn show(progress: &Progress) -> std::convert::Infallible {
    struct Line;
    impl Drop for Line {
        fn drop(&mut self) {
            let _ = write!(stderr(), "\r\x1b[K");
        }
    }
    if stderr().is_terminal() {
        let _line = Line;
        loop {
            let _ = write!(stderr(), "\r\x1b[K{:.79}", progress.get());
            sleep(Duration::from_millis(200)).await;
        }
    }
    std::future::pending().await
}

#[derive(serde::Serialize)]
struct Several<'a> {
    findings: &'a [Finding],
}

async fn open(settings: &Settings, book: Option<Book>, format: Format) -> anyhow::Result<u8> {
    let mut found =
        briefly(async { Ok(findings::open(&mut connect(settings).await?).await?) }).await?;
    found.sort_by_key(Finding::rank);
    format.print(&Several { findings: &found }, || match found.is_empty() {
        true => "No finding is open.".into(),
        false => text::findings(&found),
    })?;
    if let Some(mut book) = book {
        sheet::findings(&mut book, &found)?;
        book.finish()?;
    }
    Ok(if found.is_empty() { 0 } else { 3 })
}

/// It changes all of the findings, or none.
async fn set_acceptance(
    settings: &Settings,
    ids: &[i64],
    by_and_note: Option<(&str, &str)>,
    format: Format,
) -> anyhow::Result<u8> {
    let mut conn = connect(settings).await?;
    let mut transaction = conn.begin().await?;
    let changed = findings::set_acceptance(&mut transaction, ids, by_and_note).await?;
    if let Some(id) = ids.iter().find(|id| !changed.iter().any(|finding| finding.id == **id)) {
        bail!(
            "there is no finding {id}, or it has closed, so nothing was changed; `audit --open` \
             shows the open ones"
        );
    }
    transaction.commit().await?;
    match (ids, &changed[..]) {
        ([_], [finding]) => format.print(finding, || text::findings(&changed))?,
        _ => format.print(&Several { findings: &changed }, || text::findings(&changed))?,
    }
    Ok(0)
}
