//! The report, for a spreadsheet.

use super::text::headline;
use crate::{
    audit::rules::{Finding, Report, Side, Total},
    cli::sheet::{Book, Cell},
};

const COLUMNS: [(&str, u8); 22] = [
    (">id", 6),
    ("type", 23),
    ("day", 13),
    ("kind", 16),
    ("reference", 24),
    (">difference", 16),
    ("source", 11),
    ("order_key", 14),
    ("merchant_reference", 20),
    ("order_status", 16),
    (">amount", 16),
    ("singapay_id", 32),
    ("singapay_status", 16),
    (">reported_amount", 17),
    ("account_id", 14),
    ("accepted_by", 13),
    ("note", 20),
    ("advice", 90),
    ("certain", 9),
    ("candidates", 24),
    ("payee", 14),
    ("resolved_note", 24),
];

pub fn report(mut book: Book, report: &Report) -> anyhow::Result<()> {
    if book.has_sheets() {
        summary(&mut book, report)?;
    }
    findings(&mut book, report.findings.iter().chain(&report.accepted))?;
    // With no summary, an incomplete audit must not look like a clean one.
    for gap in report.not_covered.iter().filter(|_| !book.has_sheets()).collect::<Vec<_>>() {
        book.row(COLUMNS.map(|(column, _)| match column {
            "type" if gap.makes_incomplete => Cell::Heading("incomplete"),
            "type" => Cell::Heading("not_covered"),
            "kind" => Cell::text(gap.kind),
            "source" => Cell::text(gap.source.as_ref()),
            "account_id" => Cell::text(gap.account_id.as_ref()),
            "advice" => Cell::text(Some(&gap.detail)),
            _ => Cell::Amount(None),
        }))?;
    }
    book.finish()
}

fn summary(book: &mut Book, report: &Report) -> anyhow::Result<()> {
    book.sheet("Summary", [16, 22, 19, 16, 16, 19, 16, 17])?;
    book.row([Cell::Text(headline(report))])?;
    book.row([])?;
    let headings = [
        "Kind",
        ">Your count",
        ">Your amount",
        ">Your fees",
        ">Singapay count",
        ">Singapay amount",
        ">Singapay fees",
        ">Difference",
    ];
    book.row(headings.map(Cell::Heading))?;
    let side = |it: &Side| {
        [Cell::Count(it.count), Cell::Amount(Some(it.amount)), Cell::Amount(Some(it.fee))]
    };
    for Total { kind, ours, singapay, difference, .. } in &report.totals {
        let sides = side(ours).into_iter().chain(side(singapay));
        book.row(
            [Cell::text(Some(kind))]
                .into_iter()
                .chain(sides)
                .chain([Cell::Amount(Some(*difference))]),
        )?;
    }
    if report.totals.iter().any(|total| !total.explained_by.is_empty()) {
        book.row([])?;
        book.row(["Kind", "Explained by", ">Difference", ">Count"].map(Cell::Heading))?;
    }
    for Total { kind, explained_by, .. } in &report.totals {
        for it in explained_by {
            book.row([
                Cell::text(Some(kind)),
                Cell::text(Some(it.reason)),
                Cell::Amount(Some(it.amount)),
                Cell::Count(it.count),
            ])?;
        }
    }
    if !report.not_covered.is_empty() {
        book.row([])?;
        book.row([Cell::Heading("Not covered")])?;
    }
    report.not_covered.iter().try_for_each(|gap| book.row([Cell::text(Some(gap))]))
}

pub fn findings<'a>(
    book: &mut Book,
    findings: impl IntoIterator<Item = &'a Finding>,
) -> anyhow::Result<()> {
    book.table("Findings", &COLUMNS)?;
    for it in findings {
        let key =
            it.order.source_key.clone().or(it.order.transaction_id.map(|id| id.0.to_string()));
        let candidates = Vec::from_iter(it.candidates.iter().filter_map(|order| order.name()));
        let payee = it.payee_bank.iter().chain(&it.payee_digits).map(|part| part.as_str());
        book.row([
            Cell::Count(it.id.unsigned_abs()),
            Cell::text(Some(it.r#type)),
            Cell::text(Some(it.day)),
            Cell::text(Some(it.kind)),
            Cell::text(Some(&it.reference)),
            Cell::Amount(Some(it.difference)),
            Cell::text(it.order.source.as_ref()),
            Cell::text(key),
            Cell::text(it.merchant_reference.as_ref()),
            Cell::text(it.order_status.as_ref()),
            Cell::Amount(it.amount),
            Cell::text(it.singapay_id.as_ref()),
            Cell::text(it.singapay_status.as_ref()),
            Cell::Amount(it.reported_amount),
            Cell::text(Some(&it.account_id)),
            Cell::text(it.accepted_by.as_ref()),
            Cell::text(it.note.as_ref()),
            Cell::text(Some(it.advice)),
            Cell::text(Some(it.certain)),
            Cell::text(Some(candidates.join(", "))),
            Cell::text(Some(Vec::from_iter(payee).join(" ..."))),
            Cell::text(it.resolved_note.as_ref()),
        ])?;
    }
    Ok(())
}
