//! `list`

use std::num::NonZeroUsize;

use super::{
    briefly,
    connect::connect,
    output::{Detail, Format, one_of, or_blank, print, rupiah, table, time},
    period::Period,
    sheet::{Book, Cell, OutputFile},
};
use crate::{
    config::Settings,
    model::{
        kind::Kind,
        status::{Review, Status},
        transaction::Transaction,
    },
    ops::listing::{self, Filter},
};

const SHOWN: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// Only this status
    #[arg(long, value_parser = one_of::<Status>())]
    status: Option<Status>,
    /// Only this kind
    #[arg(long, value_parser = one_of::<Kind>())]
    kind: Option<Kind>,
    /// Only those flagged for review, for this reason if one is given
    #[arg(long, value_parser = one_of::<Review>(), value_name = "REASON")]
    review: Option<Option<Review>>,
    #[command(flatten)]
    period: Period,
    /// The most rows to print [default: 100]
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
    /// Write every row that matches to a .xlsx or .csv file instead
    #[arg(long, value_name = "FILE", conflicts_with_all = ["limit", "json"])]
    output: Option<OutputFile>,
    #[command(flatten)]
    format: Format,
}

type Column = (&'static str, u8, fn(&Transaction) -> Cell);

const COLUMNS: [Column; 20] = [
    (">id", 9, |row| Cell::Count(row.id.0.unsigned_abs())),
    ("kind", 15, |row| Cell::text(Some(row.terms.kind))),
    ("reference", 24, |row| Cell::text(Some(&row.terms.reference))),
    ("merchant_reference", 20, |row| Cell::text(row.terms.merchant_reference.as_ref())),
    ("status", 10, |row| Cell::text(Some(row.status))),
    ("review_reason", 21, |row| Cell::text(row.review)),
    (">amount", 16, |row| Cell::Amount(row.terms.amount)),
    (">reported_amount", 17, |row| Cell::Amount(row.report.reported_amount)),
    (">fee", 12, |row| Cell::Amount(row.report.fee)),
    (">created_at", 24, |row| Cell::Time(Some(row.created_at))),
    (">finished_at", 24, |row| Cell::Time(row.report.finished_at)),
    (">settled_at", 24, |row| Cell::Time(row.settled_at)),
    ("singapay_id", 32, |row| Cell::text(row.report.singapay_id.as_ref())),
    ("singapay_status", 16, |row| Cell::text(row.report.singapay_status.as_ref())),
    ("account_id", 14, |row| Cell::text(row.terms.account.as_ref().map(|it| &it.0))),
    ("source", 12, |row| Cell::text(row.source_link.as_ref().map(|it| &it.source))),
    ("source_key", 14, |row| Cell::text(row.source_link.as_ref().map(|it| &it.key))),
    ("failure_code", 13, |row| Cell::text(row.report.failure_code.as_ref())),
    ("failure_reason", 24, |row| Cell::text(row.report.failure_reason.as_ref())),
    ("last_error", 40, |row| Cell::text(row.polling.last_error.as_ref())),
];

pub async fn list(settings: &Settings, args: Args) -> anyhow::Result<()> {
    let (Args { status, kind, review, .. }, Period { since, until }) =
        (&args, args.period.checked()?);
    let mut filter =
        Filter { status: *status, kind: *kind, review: *review, since, until, ..Filter::default() };
    let book = args.output.map(Book::create).transpose()?;
    let mut conn = briefly(connect(settings)).await?;
    let mut next_page =
        async || briefly(async { Ok(listing::next_page(&mut conn, &mut filter).await?) }).await;

    if let Some(mut book) = book {
        book.table("Transactions", &COLUMNS.map(|(heading, width, _)| (heading, width)))?;
        let mut count = 0;
        while let page @ [_, ..] = &next_page().await?[..] {
            page.iter().try_for_each(|row| book.row(COLUMNS.map(|(.., cell)| cell(row))))?;
            count += page.len();
        }
        book.finish()?;
        return print(format!("Transactions written: {count}."));
    }

    let (most, mut rows) = (args.limit.map_or(SHOWN, NonZeroUsize::get), Vec::new());
    while rows.len() <= most {
        let page = next_page().await?;
        if page.is_empty() {
            break;
        }
        rows.extend(page);
    }
    if rows.len() > most {
        rows.truncate(most);
        eprintln!("Showing the newest {most}; --limit shows more, and --output writes them all.");
    }
    let details = Vec::from_iter(rows.iter().map(Detail::from));
    args.format.print(&details, || describe(&rows, args.review.is_some()))
}

fn describe(rows: &[Transaction], for_review: bool) -> String {
    let lines = rows.iter().map(|row| {
        [
            row.id.0.to_string(),
            row.terms.kind.to_string(),
            row.terms.reference.clone(),
            or_blank(row.terms.merchant_reference.as_ref()),
            rupiah(row.terms.amount),
            rupiah(row.report.reported_amount),
            row.status.to_string(),
            or_blank(row.review),
            time(Some(row.created_at)),
        ]
    });
    if rows.is_empty() {
        "No transactions match.".into()
    } else if for_review {
        table(
            &[
                ">ID",
                "KIND",
                "REFERENCE",
                "MERCHANT REFERENCE",
                ">AMOUNT",
                ">REPORTED",
                "STATUS",
                "REVIEW",
                "CREATED",
            ],
            lines,
        )
    } else {
        let short = lines.map(|[id, kind, reference, _, amount, _, status, review, created]| {
            [id, kind, reference, amount, status, review, created]
        });
        table(&[">ID", "KIND", "REFERENCE", ">AMOUNT", "STATUS", "REVIEW", "CREATED"], short)
    }
}
