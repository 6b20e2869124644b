//! The report, for a terminal.

use crate::{
    audit::rules::{Finding, Report, Side, Total, Verdict},
    cli::output::{or_blank, printable, rupiah, table},
    model::{money::Amount, wib},
};

/// `--json` and `--output` have them all.
const MOST_SHOWN: usize = 100;

pub fn headline(report: &Report) -> String {
    let so_far = report.so_far.map(|at| format!(" so far, up to {}", wib(at)));
    let (days, count) = (format!("{}{}", report.days(), or_blank(so_far)), report.findings.len());
    let findings = format!("{count} finding{}", if count == 1 { "" } else { "s" });
    match report.verdict {
        Verdict::Clean => format!("Audit of {days}: clean"),
        Verdict::Findings => format!("Audit of {days}: {findings}"),
        Verdict::Incomplete => {
            format!("Audit of {days}: INCOMPLETE, with {findings} so far; run it again")
        }
    }
}

pub fn report(report: &Report) -> String {
    let mut parts = vec![headline(report)];
    if !report.totals.is_empty() {
        parts.push(table(
            &["KIND", ">YOURS", ">AMOUNT", ">FEES", ">SINGAPAY", ">AMOUNT", ">FEES", ">DIFFERENCE"],
            report.totals.iter().map(total),
        ));
    }
    let shares = report.totals.iter().flat_map(|total| {
        total.explained_by.iter().map(|it| {
            [total.kind.to_string(), it.reason.to_string(), it.count.to_string(), signed(it.amount)]
        })
    });
    if report.totals.iter().any(|total| !total.explained_by.is_empty()) {
        parts.push(table(&["KIND", "EXPLAINED BY", ">COUNT", ">DIFFERENCE"], shares));
    }
    let twins: u64 = report.totals.iter().map(|total| total.twins).sum();
    if twins > 0 {
        parts.push(format!("Entries that repeat a link's payment, and are not counted: {twins}"));
    }
    for (heading, all) in [("Findings", &report.findings), ("Accepted", &report.accepted)] {
        if !all.is_empty() {
            parts.push(format!("{heading}\n\n{}", findings(all.iter().take(MOST_SHOWN))));
        }
        if all.len() > MOST_SHOWN {
            parts.push(format!(
                "And {} more, which --output and --json have.",
                all.len() - MOST_SHOWN
            ));
        }
    }
    if !report.not_covered.is_empty() {
        let gaps: String = report.not_covered.iter().map(|gap| format!("\n  {gap}")).collect();
        parts.push(format!("Not covered{gaps}"));
    }
    parts.join("\n\n")
}

fn total(Total { kind, ours, singapay, difference, .. }: &Total) -> [String; 8] {
    let side =
        |Side { count, amount, fee }: &Side| [count.to_string(), amount.rupiah(), fee.rupiah()];
    let ([a, b, c], [d, e, f]) = (side(ours), side(singapay));
    [kind.to_string(), a, b, c, d, e, f, signed(*difference)]
}

fn signed(amount: Amount) -> String {
    format!("{}{}", if amount.0 > Default::default() { "+" } else { "" }, amount.rupiah())
}

pub fn findings<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> String {
    Vec::from_iter(findings.into_iter().map(finding)).join("\n\n")
}

fn finding(it: &Finding) -> String {
    let joined = |parts: [String; 4]| {
        Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(", ")
    };
    let name = it.merchant_reference.as_ref().map(|name| format!("named {name}"));
    let (yours, theirs) = match it.order.name() {
        Some(order) => (
            joined([order, or_blank(name), or_blank(it.order_status.as_ref()), rupiah(it.amount)]),
            String::new(),
        ),
        None => ("no order".into(), or_blank(name)),
    };
    let singapay = match &it.singapay_id {
        Some(id) => joined([
            id.to_string(),
            theirs,
            or_blank(it.singapay_status.as_ref()),
            rupiah(it.reported_amount),
        ]),
        None => "no payment".into(),
    };
    let last = match it.accepted_by.as_ref().zip(it.note.as_ref()) {
        Some((by, note)) => format!("Accepted by {by}: {note}"),
        None => it.advice.into(),
    };
    let Finding { id, r#type, kind, reference, account_id, day, .. } = it;
    let (doubt, difference) =
        (if it.certain { "" } else { " (not certain)" }, signed(it.difference));
    let candidates = Vec::from_iter(it.candidates.iter().filter_map(|order| order.name()));
    let payee = it
        .payee_digits
        .as_ref()
        .map(|digits| format!("{} ...{digits}", or_blank(it.payee_bank.as_ref())));
    let decision = it
        .resolved_by
        .as_ref()
        .map(|by| format!("by {by}: {}", or_blank(it.resolved_note.as_ref())));
    let lines = [
        Some(format!(
            "#{id} {type}{doubt}: {kind} {reference}, {difference}, on {day}, account {account_id}"
        )),
        Some(format!("  Yours     {yours}")),
        (!candidates.is_empty()).then(|| format!("  Among     {}", candidates.join(", "))),
        Some(format!("  Singapay  {singapay}")),
        payee.map(|payee| format!("  Payee     {}", payee.trim_start())),
        decision.map(|decision| format!("  Resolved  {decision}")),
        Some(format!("  {last}")),
    ];
    Vec::from_iter(lines.iter().flatten().map(|line| printable(line))).join("\n")
}
