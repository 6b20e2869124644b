//! Values for unit tests.

use proptest::test_runner::{Config, RngSeed};

use super::{
    Time,
    answer::{Record, Report},
    kind::Kind,
    money::Amount,
    status::Status,
    transaction::{Polling, Revision, Terms, Transaction, TransactionId},
};

pub fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(20_260_225),
        failure_persistence: None,
        cases: 512,
        ..Config::default()
    }
}

/// Seconds from the moment at which `pending` rows are created.
pub fn at(seconds: i64) -> Time {
    Time::from_timestamp(1_780_000_000 + seconds, 0).unwrap()
}

pub fn amount(text: &str) -> Amount {
    text.parse().unwrap()
}

pub fn pending(kind: Kind) -> Transaction {
    Transaction {
        id: TransactionId(1),
        revision: Revision(0),
        terms: Terms {
            kind,
            reference: "REF-1".into(),
            amount: Some(amount("50000")),
            account: None,
            merchant_reference: None,
            expires_at: None,
            options: None,
        },
        created_at: at(0),
        began_at: None,
        status: Status::Pending,
        review: None,
        settled_at: None,
        left_at: None,
        resolved_at: None,
        gateway_status: None,
        report: Report::default(),
        polling: Polling::default(),
        source_link: None,
    }
}

pub fn record(status: Status, net: &str) -> Record {
    let report = Report { reported_amount: Some(amount(net)), ..Report::default() };
    Record { status: Some(status), report, ..Record::default() }
}
