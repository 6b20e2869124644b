//! Reads Singapay's record of one transaction.

use super::{
    details::read_details,
    envelope::{self, Fault},
    json::{Json, Object},
    reply::Reply,
};
use crate::model::{
    answer::{Answer, Record, Report},
    description::{Description, StatusStyle, describe},
    money::Amount,
    payee::{BankAccount, Payee},
    status::Status,
    text::Text,
    transaction::Terms,
};

/// Reads the reply to an inquiry about `terms`.
pub fn read_answer(reply: &Reply, terms: &Terms) -> Result<Answer, Fault> {
    read_as(describe(terms.kind), reply, terms)
}

/// The same without what only a webhook needs.
pub fn read_plain_answer(reply: &Reply, terms: &Terms) -> Result<Answer, Fault> {
    read_as(Description { webhook: None, ..describe(terms.kind) }, reply, terms)
}

fn read_as(described: Description, reply: &Reply, terms: &Terms) -> Result<Answer, Fault> {
    let missing = |what: &str| Fault::Unexpected(Text::new(format!("it has no {what}")));
    let data =
        envelope::open(reply, described.absence)?.get("data").ok_or_else(|| missing("data"))?;
    // The VA page calls `data` an array, though its example is an object.
    let data = match data.array().as_deref() {
        Some([only]) => only.object(),
        _ => data.object(),
    };
    let data = data.ok_or_else(|| missing("data"))?;
    let reference = data.text(described.reference).ok_or_else(|| missing(described.reference))?;
    let record = read_record(&data, &described);
    if reference != terms.reference {
        Ok(Answer::Foreign(record))
    } else if record.report.singapay_status.is_none() {
        Err(missing("status"))
    } else {
        Ok(Answer::Record(record))
    }
}

pub(super) fn read_record(data: &Object, described: &Description) -> Record {
    let (status, said) = match described.status {
        StatusStyle::Code => status_by_code(data),
        StatusStyle::Word => status_by_word(data),
    };

    // The VA page's example repeats `amount`; by its field table the second is `total_amount`.
    let mut amounts = data.all(described.net);
    let net = amounts.next().map(Json::money).unwrap_or_default();
    let gross = data.get(described.gross).or(amounts.next()).map(Json::money).unwrap_or_default();
    let foreign_currency = net.1.or(gross.1).or(data.foreign_currency());

    let failure = |fields: [&str; 2]| {
        let failed = status.is_some_and(|status| status.is_final() && !status.moved_money());
        fields.iter().find_map(|field| data.text(field)).filter(|_| failed)
    };
    let mut record = Record {
        status,
        report: Report {
            singapay_id: data.text(described.id).map(Text::new),
            singapay_status: said,
            reported_amount: net.0,
            fee: fee(data, described.fee),
            failure_code: failure(["failed_code", "provider_result_code"])
                .map(|code| Text::without_numbers(&code)),
            failure_reason: failure(["failed_reason", "provider_result_message"])
                .map(|reason| anonymous(&reason, data)),
            finished_at: data
                .time(described.finished)
                .filter(|_| status.is_some_and(Status::is_final)),
        },
        reference: data.text(described.reference).map(Text::new),
        gross_amount: gross.0,
        foreign_currency: foreign_currency.map(Text::new),
        made_at: data.time(&["post_timestamp", "created_at", "processed_timestamp"]),
        details: None,
        payee: payee(data),
    };
    record.details = read_details(data, described, &record);
    record
}

fn payee(data: &Object) -> Option<Box<Payee>> {
    let fields = [("bank", "account_number"), ("ewallet", "customer_number")];
    fields.into_iter().find_map(|(holder, number)| {
        let holder = data.object(holder)?;
        let account = BankAccount::new(&holder.text(number)?)?;
        Some(Box::new(Payee { bank: holder.text("code").map(Text::new), account }))
    })
}

fn status_by_code(data: &Object) -> (Option<Status>, Option<Text>) {
    let code = data.object("transaction_status").and_then(|status| status.text("code"));
    let status = code.as_deref().and_then(|code| match code {
        "00" => Some(Status::Success),
        "01" | "02" | "03" => Some(Status::Pending),
        "04" => Some(Status::Refunded),
        "05" => Some(Status::Cancelled),
        // 07 is "not found" at the provider: final, unlike Singapay's own not-found.
        "06" | "07" => Some(Status::Failed),
        _ => None,
    });
    (status, code.map(Text::new))
}

/// `status` often stays `open` while `status_computed` has moved on.
fn status_by_word(data: &Object) -> (Option<Status>, Option<Text>) {
    let read = |field| match data.contradicts_itself(field) {
        true => Some((None, format!("two values of {field}").into())),
        false => data.text(field).map(|word| (status_of_word(&word), word)),
    };
    let (status, word) = match (read("status"), read("status_computed")) {
        (None, None) => return (None, None),
        (Some(only), None) | (None, Some(only)) => only,
        (Some(plain), Some(computed)) => match (plain.0, computed.0) {
            (Some(Status::Pending), _) | (Some(Status::Expired), Some(Status::Success)) => computed,
            (None, _) | (_, None | Some(Status::Pending | Status::Expired)) => plain,
            (one, other) if one == other => plain,
            // Two final words that contradict each other are no answer.
            _ => (None, format!("{}/{}", plain.1, computed.1).into()),
        },
    };
    (status, Some(Text::new(word)))
}

fn status_of_word(word: &str) -> Option<Status> {
    match word.trim().to_ascii_lowercase().as_str() {
        "paid" | "success" | "settled" => Some(Status::Success),
        "pending" | "processing" | "open" | "unpaid" | "registered" => Some(Status::Pending),
        "failed" => Some(Status::Failed),
        "cancelled" | "canceled" => Some(Status::Cancelled),
        "expired" => Some(Status::Expired),
        "refunded" => Some(Status::Refunded),
        _ => None,
    }
}

/// The sum of those `fields` that are there. Each is a figure, `{value}`, `{amount}`, or an array
/// of those.
fn fee(data: &Object, fields: &[&str]) -> Option<Amount> {
    let given = Vec::from_iter(fields.iter().filter_map(|field| data.get(field)));
    let one = |fee: Json| fee.object().and_then(|fee| fee.get("amount")).unwrap_or(fee).money().0;
    let mut parts = given.iter().flat_map(|fees| fees.array().unwrap_or_else(|| vec![*fees]));
    let sum = parts.try_fold(Amount::default(), |sum, part| sum.checked_add(one(part)?));
    sum.filter(|_| !given.is_empty())
}

/// A bank's reason for a failure may quote the beneficiary, whom the same reply names.
fn anonymous(reason: &str, data: &Object) -> Text {
    let mut reason: String = reason.chars().take(1000).collect();
    for (holder, field) in
        [("bank", "account_name"), ("ewallet", "customer_name"), ("account", "name")]
    {
        let Some(name) = data.object(holder).and_then(|holder| holder.text(field)) else {
            continue;
        };
        let name = name.trim().to_ascii_lowercase();
        for part in [name.as_str()].into_iter().chain(name.split_whitespace()) {
            let found =
                Vec::from_iter(reason.to_ascii_lowercase().match_indices(part).map(|(at, _)| at));
            for at in found.into_iter().rev().filter(|_| part.len() > 2 && !"[name]".contains(part))
            {
                reason.replace_range(at..at + part.len(), "[name]");
            }
        }
    }
    let words = reason.split(' ').map(|word| if word.contains('@') { "[address]" } else { word });
    let reason = Vec::from_iter(words).join(" ");
    Text::without_numbers(&reason)
}
