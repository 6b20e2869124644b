//! `show`

use serde::{Deserialize, Serialize};

use super::{
    audit::findings_text,
    connect::connect,
    lookup::Which,
    output::{Detail, Format, name, or_blank, printable, rupiah, table, time},
};
use crate::{
    audit::{rules::Finding, store::findings},
    books::payments::StoredPayment,
    config::{Settings, refuse},
    delivery::callback::outbox::{self, WaitingCallback},
    model::{
        answer::Report,
        entry::Entry,
        kind::Kind,
        problem::ErrorCode,
        source_link::SourceState,
        text::Text,
        transaction::{AccountId, Transaction, TransactionId},
        webhook::{Webhook, WebhookState},
    },
    ops::{
        lookup::{self, Case},
        reports::{self, PastEvent},
    },
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Shown<'a> {
    #[serde(flatten)]
    detail: Detail<'a>,
    events: &'a [PastEvent],
    webhook: Option<WebhookTries<'a>>,
    callback: Option<&'a WaitingCallback>,
    payments: &'a [ListedPayment],
    findings: &'a [Finding],
}

#[derive(Serialize)]
struct WebhookTries<'a> {
    /// Those that may have run the app's code.
    tries: u32,
    last_refusal: Option<&'a Text>,
}

/// Payments for which there is no transaction.
#[derive(Serialize)]
struct Untracked<'a> {
    payments: &'a [ListedPayment],
    findings: &'a [Finding],
}

#[derive(Serialize)]
struct ListedPayment {
    #[serde(flatten)]
    entry: Entry,
    kind: Kind,
    account_id: AccountId,
    transaction_id: Option<TransactionId>,
    source: Option<String>,
    source_key: Option<String>,
}

impl From<StoredPayment> for ListedPayment {
    fn from(
        StoredPayment { kind, account, entry, transaction_id, merchant_row, .. }: StoredPayment,
    ) -> Self {
        let (source, source_key) = merchant_row.unzip();
        Self { entry, kind, account_id: account, transaction_id, source, source_key }
    }
}

/// The parts of an event's evidence that are worth a glance.
#[derive(Default, Deserialize)]
struct Gist {
    reply: Option<Report>,
    error: Option<String>,
    source: Option<String>,
    note: Option<String>,
}

pub async fn show(settings: &Settings, args: Args) -> anyhow::Result<()> {
    if !args.which.names_one() {
        refuse!("give a reference, or --id");
    }
    let mut conn = connect(settings).await?;
    let found = match args.which.try_find(&mut conn, settings, Case::Exact).await? {
        None => args.which.try_find(&mut conn, settings, Case::Any).await?,
        found => found,
    };
    let Some(row) = found else {
        let listed = args.which.payments(&mut conn).await?;
        let payments = Vec::from_iter(listed.into_iter().map(ListedPayment::from));
        let findings = args.which.findings(&mut conn).await?;
        if payments.is_empty() && findings.is_empty() {
            return Err(args.which.not_found(&mut conn).await);
        }
        return args.format.print(&Untracked { payments: &payments, findings: &findings }, || {
            let mut parts = vec![match payments.first() {
                Some(first) => format!(
                    "No transaction matches, but Singapay lists this for {} {}.\n\n{}",
                    first.kind,
                    printable(first.entry.reference.as_str()),
                    payments_table(&payments, None, &settings.default_account)
                ),
                None => "No transaction matches.".into(),
            }];
            parts.extend(audited(&findings));
            parts.join("\n\n")
        });
    };
    let events = reports::history(&mut conn, row.id).await?;
    let callback = outbox::waiting(&mut conn, row.id).await?;
    let findings = findings::on_row(&mut conn, &row).await?;
    let (kind, number) = (row.terms.kind, row.terms.number());
    let listed = match kind.is_invoice() {
        true => lookup::payments_on_number(&mut conn, kind, &number, row.id).await?,
        false => Vec::new(),
    };
    let payments = Vec::from_iter(listed.into_iter().map(ListedPayment::from));

    args.format.print(
        &Shown {
            detail: Detail::from(&row),
            events: &events,
            webhook: (row.webhook())
                .map(|it| WebhookTries { tries: it.tries, last_refusal: it.refusal.as_ref() }),
            callback: callback.as_ref(),
            payments: &payments,
            findings: &findings,
        },
        || {
            let mut parts = vec![headline(&row), facts(&row, callback.as_ref())];
            if !events.is_empty() {
                parts.push(table(
                    &["WHEN", "STATUS", "REVIEW", "BY", "WHY"],
                    events.iter().map(event_line),
                ));
            }
            if !payments.is_empty() {
                let account = row.terms.account_or(&settings.default_account);
                parts.push(payments_table(&payments, Some(row.id), &account));
            }
            parts.extend(audited(&findings));
            parts.join("\n\n")
        },
    )
}

fn audited(findings: &[Finding]) -> Option<String> {
    (!findings.is_empty()).then(|| format!("The audit has found:\n\n{}", findings_text(findings)))
}

fn headline(row: &Transaction) -> String {
    let unconfirmed = if row.status.is_final() && !row.is_confirmed() {
        " (not confirmed by Singapay)"
    } else {
        ""
    };
    let review = row
        .review
        .zip(row.advice())
        .map(|(review, advice)| format!("\nNeeds review ({review}): {advice}."));
    format!("{}: {}{unconfirmed}{}", name(row), row.status, or_blank(review))
}

fn facts(row: &Transaction, callback: Option<&WaitingCallback>) -> String {
    let Transaction { terms, report, polling, .. } = row;
    let source = row.source_link.as_ref().map(|source_link| {
        let state = match source_link.state {
            _ if row.owes_write() => "the write is still owed, or held by a dry run",
            SourceState::Open | SourceState::Returned => "pending there",
            SourceState::Written => "written",
            SourceState::Left if source_link.webhook.is_some() => "your app has moved it on",
            SourceState::Left => "changed there by another hand",
            SourceState::Detached => "since used for another transaction",
        };
        format!("{}, row {}: {state}", source_link.source, source_link.key)
    });
    let webhook = row.webhook().map(|webhook| where_it_stands(row, webhook));
    let tries = row.webhook().filter(|webhook| webhook.tries > 1).map(|webhook| {
        format!("{} may have run your handler; see that the order is booked once", webhook.tries)
    });
    let callback =
        callback.map(|WaitingCallback { attempts, last_error, next_attempt_at, .. }| {
            let past = last_error.as_ref().map(|error| format!("try {attempts} failed: {error}; "));
            match next_attempt_at {
                Some(at) => format!("{}the next try is at {}", or_blank(past), time(Some(*at))),
                None => "waits for the write-back, or for the end of a dry run".into(),
            }
        });
    let facts = [
        ("Id", row.id.0.to_string()),
        ("Expected", rupiah(terms.amount)),
        ("Account", or_blank(terms.account.as_ref())),
        ("Merchant reference", or_blank(terms.merchant_reference.as_ref())),
        ("Source", or_blank(source)),
        ("Webhook", or_blank(webhook)),
        ("Webhook tries", or_blank(tries)),
        ("Last refusal", or_blank(row.webhook().and_then(|webhook| webhook.refusal.as_ref()))),
        ("Callback", or_blank(callback)),
        ("Created", time(Some(row.created_at))),
        ("Expires", time(terms.expires_at)),
        ("Singapay says", or_blank(report.singapay_status.as_ref())),
        ("Singapay's id", or_blank(report.singapay_id.as_ref())),
        ("Reported", rupiah(report.reported_amount)),
        ("Fee", rupiah(report.fee)),
        ("Failure code", or_blank(report.failure_code.as_ref())),
        ("Failure reason", or_blank(report.failure_reason.as_ref())),
        ("Finished", time(report.finished_at)),
        ("Checks", polling.attempts.to_string()),
        ("Last check", time(polling.last_checked_at)),
        ("Next check", time(polling.next_check_at)),
        ("Last error", or_blank(polling.last_error.as_ref())),
    ];
    table(
        &[],
        facts
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(label, value)| [label.into(), value]),
    )
}

fn where_it_stands(row: &Transaction, webhook: &Webhook) -> String {
    let next = time(Some(webhook.wait_until));
    let is_halted = row.polling.error_code() == Some(ErrorCode::WriteHeld);
    match webhook.state {
        WebhookState::Accepted => "accepted by your handler".into(),
        WebhookState::Untried if !row.owes_write() => "not needed".into(),
        WebhookState::Requested if !row.owes_write() && webhook.tries == 0 => "not needed".into(),
        _ if !row.owes_write() => "tried, and no longer needed".into(),
        WebhookState::Requested => format!("to be sent at {next}"),
        _ if is_halted => "held for a person; see the last error".into(),
        WebhookState::Untried => format!("to be sent at {next}"),
        WebhookState::TurnedAway => format!("refused; the next try is at {next}"),
        WebhookState::MayHaveRun => {
            format!("not accepted, but your handler may have run; the next step is at {next}")
        }
    }
}

fn event_line(event: &PastEvent) -> [String; 5] {
    let Gist { reply, error, source, note } =
        serde_json::from_str(event.evidence.get()).unwrap_or_default();
    let said = reply.map(|reply| {
        format!(
            "Singapay said {} {}",
            or_blank(reply.singapay_status),
            rupiah(reply.reported_amount)
        )
    });
    let waiting = event.callback_waiting.then(|| "callback waiting".into());
    let why: Vec<_> = [note, said, error, source, waiting].into_iter().flatten().collect();
    [
        time(Some(event.at)),
        event.to_status.to_string(),
        or_blank(event.review_reason),
        event.actor.clone(),
        why.join("; "),
    ]
}

/// A payment that is not in `account` says where it is.
fn payments_table(
    payments: &[ListedPayment],
    shown: Option<TransactionId>,
    account: &AccountId,
) -> String {
    let lines = payments.iter().map(|payment| payment_line(payment, shown, account));
    table(&["PAYMENT", "MADE", "SAYS", ">AMOUNT", "PAID FOR"], lines)
}

fn payment_line(
    payment: &ListedPayment,
    shown: Option<TransactionId>,
    account: &AccountId,
) -> [String; 5] {
    let Entry { id, made_at, record, .. } = &payment.entry;
    let order =
        match (payment.transaction_id, payment.source.as_ref().zip(payment.source_key.as_ref())) {
            (Some(id), _) if Some(id) == shown => "this order".into(),
            (Some(id), _) => format!("id {}", id.0),
            (None, Some((source, key))) => format!("{source}, row {key}"),
            (None, None) if payment.kind.is_invoice() => "no order".into(),
            (None, None) => String::new(),
        };
    let elsewhere =
        (payment.account_id != *account).then(|| format!("in account {}", payment.account_id));
    let order = Vec::from_iter([order].into_iter().filter(|it| !it.is_empty()).chain(elsewhere));
    [
        id.0.clone(),
        time(*made_at),
        or_blank(record.report.singapay_status.as_ref()),
        rupiah(record.report.reported_amount),
        order.join(", "),
    ]
}
