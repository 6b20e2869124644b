//! Acts on one transaction, or on all that some flags select, each in a transaction of its own.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use serde::Serialize;
use sqlx::{Connection, PgConnection};

use super::{
    briefly,
    lookup::Which,
    output::{Detail, Format, name, one_of, or_blank, print, printable, rupiah, table, time},
    period::Period,
};
use crate::{
    config::{Settings, refuse},
    db::{explain, outage_in},
    model::{
        Time,
        kind::Kind,
        money::Amount,
        status::{Review, Status},
        transaction::Transaction,
    },
    ops::listing::{self, Filter},
    transactions::{rows, write_backs},
};

#[derive(clap::Args)]
pub struct Selection {
    #[command(flatten)]
    pub which: Which,
    /// In place of a reference: all that are flagged, for this reason if one is given
    #[arg(long, value_name = "REASON")]
    #[arg(value_parser = one_of::<Review>(), hide_possible_values = true)]
    review: Option<Option<Review>>,
    #[command(flatten)]
    period: Period,
    /// Act on the many that are selected. `resend --since` needs it only for a webhook
    #[arg(long)]
    pub yes: bool,
    #[command(flatten)]
    pub format: Format,
}

/// For each kind: how many rows, and their amount.
type Totals = BTreeMap<Kind, (usize, Amount)>;

/// What came of one row.
pub enum RowResult {
    Done(Box<Transaction>, String),
    /// It was left as it is, for this reason.
    Left(String),
}

pub trait Action {
    /// Why a row that is selected among many must be left alone, if it must.
    fn spares(&self, _row: &Transaction) -> Option<String> {
        None
    }

    /// The source whose table it may write for `row`. That source's turn is taken first.
    fn source_to_update(&self, _row: &Transaction) -> Option<&str> {
        None
    }

    /// `row` is locked by the transaction on `conn`.
    async fn act(
        &self,
        conn: &mut PgConnection,
        row: Transaction,
        now: Time,
    ) -> anyhow::Result<RowResult>;
}

#[derive(Clone, Copy, PartialEq, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
enum Word {
    Selected,
    Done,
    Left,
    Failed,
}

#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    row: Detail<'a>,
    result: Word,
    message: &'a str,
}

impl Selection {
    /// `None` if one transaction is named.
    pub fn filter(&self, settings: &Settings) -> anyhow::Result<Option<Filter>> {
        let Self { which, review, period, .. } = self;
        let selects = review.is_some() || period.is_set();
        match which.names_one() {
            true if selects => {
                refuse!("give a reference, or --review, --since and --until; not both")
            }
            true => Ok(None),
            false if !selects && which.kind.is_none() => {
                refuse!(
                    "give a reference or --id, or select with --review, --kind, --since or --until"
                )
            }
            false => {
                let Period { since, until } = period.checked()?;
                let (kind, account) = (which.kind, which.account());
                Ok(Some(Filter {
                    kind,
                    account,
                    default_account: settings.default_account.clone(),
                    review: *review,
                    since,
                    until,
                    ..Filter::default()
                }))
            }
        }
    }

    pub async fn on_one(
        &self,
        conn: &mut PgConnection,
        settings: &Settings,
        action: &impl Action,
    ) -> anyhow::Result<()> {
        let seen = self.which.find(conn, settings).await?;
        let mut transaction = conn.begin().await?;
        let locked = lock(&mut transaction, &seen, action).await?;
        let (row, now) = locked.context("the transaction has just been deleted")?;
        match action.act(&mut transaction, row, now).await? {
            RowResult::Done(row, message) => {
                transaction.commit().await?;
                self.format.print(&Detail::from(&*row), || printable(&message))
            }
            RowResult::Left(why) => bail!(printable(&why)),
        }
    }

    /// Unless it `acts`, it only prints them.
    pub async fn on_many(
        &self,
        conn: &mut PgConnection,
        mut filter: Filter,
        acts: bool,
        action: &impl Action,
    ) -> anyhow::Result<()> {
        let (mut results, mut broken_off, mut selected) = (Vec::new(), None, Totals::new());
        'pages: loop {
            let page = briefly(async { Ok(listing::next_page(conn, &mut filter).await?) }).await?;
            if page.is_empty() {
                break;
            }
            for row in page {
                let outcome = match action.spares(&row) {
                    Some(why) => Ok(Some(RowResult::Left(why))),
                    None if acts => briefly(act(conn, &row, action)).await.map(Some),
                    None => Ok(None),
                };
                let (row, word, message) = match outcome {
                    Ok(None) => (row, Word::Selected, String::new()),
                    Ok(Some(RowResult::Done(after, message))) => (*after, Word::Done, message),
                    Ok(Some(RowResult::Left(why))) => (row, Word::Left, why),
                    Err(error) => {
                        let message = explain(&error);
                        broken_off = outage_in(&error).map(|_| error);
                        (row, Word::Failed, message)
                    }
                };
                if !self.format.json {
                    print(text(&row, word, &message))?;
                }
                if word == Word::Selected {
                    let (count, sum) = selected.entry(row.terms.kind).or_default();
                    let amount = row.terms.amount.or(row.report.reported_amount);
                    (*count, *sum) = (*count + 1, sum.plus(amount.unwrap_or_default()));
                }
                results.push((word, self.format.json.then(|| Box::new((row, message)))));
                if broken_off.is_some() {
                    break 'pages;
                }
            }
        }

        let count = |wanted| results.iter().filter(|(word, _)| *word == wanted).count();
        let lines = results.iter().filter_map(|(word, kept)| {
            kept.as_deref().map(|(row, message)| Line { row: row.into(), result: *word, message })
        });
        let (left, failed) = (count(Word::Left), count(Word::Failed));
        self.format.print(&Vec::from_iter(lines), || match acts {
            _ if results.is_empty() => "No transactions match.".into(),
            true => format!("\nDone: {}. Left: {left}. Failed: {failed}.", count(Word::Done)),
            false => format!(
                "{}\nSelected: {}. Left: {left}. Nothing was changed; add --yes to act.",
                totals(&selected),
                count(Word::Selected)
            ),
        })?;
        broken_off.map_or(Ok(()), |error| Err(error.context("it was broken off")))?;
        ensure!(failed == 0, "{failed} of them failed");
        Ok(())
    }
}

/// Call it first in a transaction. It also reads the database's clock.
async fn lock(
    conn: &mut PgConnection,
    row: &Transaction,
    action: &impl Action,
) -> anyhow::Result<Option<(Transaction, Time)>> {
    if let Some(source) = action.source_to_update(row) {
        let has_turn = write_backs::take_turn_on_source(conn, source).await?;
        ensure!(has_turn, "nothing was changed: another write to your table is slow; try again");
    }
    rows::lock(conn, row.id).await.context("cannot lock the transaction; try again")
}

/// `seen` is the row as it was selected.
async fn act(
    conn: &mut PgConnection,
    seen: &Transaction,
    action: &impl Action,
) -> anyhow::Result<RowResult> {
    let mut transaction = conn.begin().await?;
    let locked = lock(&mut transaction, seen, action).await?;
    let is_as_seen = |row: &Transaction| {
        !row.differs_from(seen)
            && (row.gateway_status, &row.terms) == (seen.gateway_status, &seen.terms)
    };
    let Some((row, now)) = locked.filter(|(row, _)| is_as_seen(row)) else {
        return Ok(RowResult::Left("it has just changed".into()));
    };
    let outcome = action.act(&mut transaction, row, now).await?;
    if matches!(outcome, RowResult::Done(..)) {
        transaction.commit().await?;
    }
    Ok(outcome)
}

fn text(row: &Transaction, word: Word, message: &str) -> String {
    let flag = or_blank(row.review.map(|review| format!(", {review}")));
    let what = match word {
        Word::Done => printable(message),
        Word::Selected => format!(
            "{}: {}{flag}, {}, {}; {}",
            name(row),
            row.status,
            rupiah(row.terms.amount),
            time(Some(row.created_at)),
            singapay_says(row)
        ),
        Word::Left => format!("{}: {} ({})", name(row), printable(message), singapay_says(row)),
        Word::Failed => format!("{}: {}", name(row), printable(message)),
    };
    format!("{word:<8}  {:>7}  {what}", row.id.0)
}

/// An amount is given only where it was paid, because Singapay also gives one for an unpaid code.
fn singapay_says(row: &Transaction) -> String {
    let Some(status) = &row.report.singapay_status else {
        return "Singapay has given no status".into();
    };
    let is_paid =
        row.gateway_status == Some(Status::Success) || row.review == Some(Review::AmountMismatch);
    let paid = row.report.reported_amount.filter(|_| is_paid);
    format!("Singapay says {status}{}", or_blank(paid.map(|it| format!(", {}", it.rupiah()))))
}

fn totals(selected: &Totals) -> String {
    let lines = (selected.iter())
        .map(|(kind, (count, sum))| [kind.to_string(), count.to_string(), sum.rupiah()]);
    let table = table(&["KIND", ">SELECTED", ">AMOUNT"], lines);
    or_blank((!selected.is_empty()).then(|| format!("\n{table}\n")))
}
