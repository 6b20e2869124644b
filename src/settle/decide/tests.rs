use proptest::prelude::*;
use strum::VariantArray;

use super::*;
use crate::model::{
    answer::Record, doubt::Doubt, kind::Kind, problem::ErrorCode, schedule::MIN_POLL_INTERVAL,
    testing::*, text::Text,
};

fn after(row: &Transaction, answer: &Answer, seconds: i64) -> Transaction {
    decide(row, answer, &Policy::default(), at(seconds), Jitter(0))
}

fn said(status: Status) -> Answer {
    Answer::Record(record(status, "50000"))
}

fn finals() -> impl Iterator<Item = Status> {
    Status::VARIANTS.iter().copied().filter(|status| status.is_final())
}

#[test]
fn the_gap_is_a_third_of_the_age_within_its_bounds() {
    for (age, gap) in [(5, 10), (90, 30), (7200, 900), (90_000, 30_000), (900_000, 86_400)] {
        let row = after(&pending(Kind::Card), &said(Status::Pending), age);
        assert_eq!(row.polling.next_check_at, Some(at(age + gap)), "at age {age}");
    }
}

#[test]
fn a_success_must_be_for_the_net_or_the_gross_amount_in_idr() {
    let gross = Record { gross_amount: Some(amount("50000")), ..record(Status::Success, "49000") };
    let dollars =
        Record { foreign_currency: Some(Text::new("USD")), ..record(Status::Success, "50000") };
    let silent = Record { status: Some(Status::Success), ..Record::default() };
    for (reply, status, review, goes_on) in [
        (gross, Status::Success, None, false),
        (record(Status::Success, "49999.99"), Status::Pending, Some(Review::AmountMismatch), false),
        (dollars, Status::Pending, Some(Review::AmountMismatch), false),
        (silent, Status::Pending, Some(Review::AmountMissing), true),
    ] {
        let row = after(&pending(Kind::Card), &Answer::Record(reply), 10);
        assert_eq!(
            (row.status, row.review, row.polling.next_check_at.is_some()),
            (status, review, goes_on)
        );
    }
}

#[test]
fn not_found_is_flagged_after_the_grace_and_survives_errors_and_age() {
    let missing = Answer::NotFound { conclusive: true };
    let mut row = after(&pending(Kind::Card), &missing, 1799);
    assert_eq!(row.review, None);
    for (answer, age) in [
        (&missing, 1800),
        (&Answer::Failed(ErrorCode::RequestFailed.saying("500")), 90_000),
        (&missing, 200_000),
    ] {
        row = after(&row, answer, age);
        assert_eq!(row.review, Some(Review::NotFound));
    }
    assert_eq!(after(&row, &said(Status::Success), 300_000).review, None);
}

#[test]
fn a_row_that_was_not_really_asked_about_is_not_flagged_for_its_age() {
    for answer in [
        Answer::Deferred(ErrorCode::Unauthorized.saying("401")),
        Answer::NotFound { conclusive: false },
    ] {
        assert_eq!(after(&pending(Kind::Va), &answer, 900_000).review, None);
    }
}

#[test]
fn singapay_can_change_its_final_answer_in_two_ways_only() {
    for first in finals() {
        for second in finals() {
            let row = after(&after(&pending(Kind::Qris), &said(first), 10), &said(second), 4000);
            let allowed = first == second
                || [(Status::Expired, Status::Success), (Status::Success, Status::Refunded)]
                    .contains(&(first, second));
            let expected = if allowed { (second, None) } else { (first, Some(Review::Conflict)) };
            assert_eq!((row.status, row.review), expected, "{first} then {second}");
        }
    }
}

#[test]
fn somebody_elses_status_stays_and_only_the_money_is_a_disagreement() {
    for theirs in finals() {
        for answer in finals() {
            let mut row = pending(Kind::Card);
            row.change_status(theirs, Party::App, at(5));
            let row = after(&row, &said(answer), 10);
            let conflict = (theirs == Status::Success) != (answer == Status::Success);
            assert_eq!((row.status, row.review), (theirs, conflict.then_some(Review::Conflict)));
        }
    }
}

#[test]
fn rechecks_run_out_but_an_error_does_not_use_one_up() {
    let mut row = after(&pending(Kind::Qris), &said(Status::Expired), 100);
    assert_eq!(row.polling.next_check_at, Some(at(3700)));
    row = after(&row, &Answer::Failed(ErrorCode::RequestFailed.saying("500")), 3700);
    assert_eq!(row.polling.next_check_at, Some(at(4600)));
    row = after(&row, &said(Status::Expired), 4600);
    assert_eq!(row.polling.next_check_at, Some(at(86_500)));
    assert_eq!(after(&row, &said(Status::Expired), 86_500).polling.next_check_at, None);
}

fn answer_without_a_final_status() -> impl Strategy<Value = Answer> {
    let text = || Just(ErrorCode::Unknown.saying("why"));
    prop_oneof![
        Just(said(Status::Pending)),
        Just(Answer::Record(Record::default())),
        Just(Answer::Foreign(record(Status::Success, "50000"))),
        Just(Answer::Foreign(record(Status::Failed, "50000"))),
        Just(Answer::Ambiguous(record(Status::Success, "50000"), Doubt::Shared)),
        Just(Answer::Unpaid { as_of: at(0), until: None }),
        any::<bool>().prop_map(|conclusive| Answer::NotFound { conclusive }),
        text().prop_map(Answer::Invalid),
        text().prop_map(Answer::Failed),
        text().prop_map(Answer::Deferred),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn nothing_but_a_final_status_ends_a_transaction(
        kind in prop::sample::select(Kind::VARIANTS),
        steps in prop::collection::vec((answer_without_a_final_status(), 0..400_000i64, any::<u8>()), 1..30),
    ) {
        let (mut row, mut age) = (pending(kind), 0);
        for (answer, wait, jitter) in steps {
            age += wait;
            row = decide(&row, &answer, &Policy::default(), at(age), Jitter(jitter));
            prop_assert_eq!(row.status, Status::Pending);
            match row.polling.next_check_at {
                Some(next) => prop_assert!(kind.is_invoice() || next >= at(age) + MIN_POLL_INTERVAL),
                None => prop_assert!(row.review.is_some(), "gave up in silence"),
            }
        }
    }
}
