use super::*;
use crate::model::{kind::Kind, problem::ErrorCode, testing::*};

fn from_source(state: SourceState) -> Transaction {
    let source_link = SourceLink {
        source: "payments".into(),
        key: "1".into(),
        state,
        merchant_status: (state == SourceState::Written).then(|| "ours".into()),
        meaning: None,
        fingerprint: None,
        write_due_at: None,
        write_from: None,
        write_attempts: 0,
        details: None,
        webhook: None,
    };
    Transaction { source_link: Some(source_link), ..pending(Kind::Disbursement) }
}

fn settled(row: &Transaction, status: Status) -> Transaction {
    let mut row = Transaction { gateway_status: Some(status), ..row.clone() };
    row.change_status(status, Party::App, at(10));
    row
}

fn theirs(meaning: MappedStatus, edit: impl FnOnce(&mut Terms)) -> MerchantRow {
    let mut terms = pending(Kind::Disbursement).terms;
    edit(&mut terms);
    MerchantRow {
        meaning,
        merchant_status: Some("theirs".into()),
        fingerprint: None,
        terms: Ok(terms),
        created_at: None,
    }
}

#[test]
fn only_a_pending_row_is_written_and_moved_money_is_flagged() {
    let conflict = Some(Review::Conflict);
    for (meaning, said, status, review, writes) in [
        (MappedStatus::Pending, Status::Failed, Status::Failed, None, true),
        (MappedStatus::Other, Status::Success, Status::Success, conflict, false),
        (MappedStatus::Other, Status::Failed, Status::Failed, None, false),
        (MappedStatus::Success, Status::Success, Status::Success, None, false),
        (MappedStatus::Success, Status::Expired, Status::Success, None, false),
        (MappedStatus::Success, Status::Failed, Status::Failed, conflict, false),
    ] {
        let before = from_source(SourceState::Open);
        let row = follow(&before, settled(&before, said), &theirs(meaning, |_| ()), at(10));
        assert_eq!(
            (row.status, row.review, row.may_write()),
            (status, review, writes),
            "{meaning:?} {said}"
        );
    }
}

#[test]
fn an_answer_about_old_values_is_dropped() {
    let before = from_source(SourceState::Open);
    let edited = theirs(MappedStatus::Pending, |terms| terms.amount = Some(amount("60000")));
    let row = follow(&before, settled(&before, Status::Success), &edited, at(10));
    assert_eq!(
        (row.status, row.terms.amount, row.owes_write()),
        (Status::Pending, Some(amount("60000")), false)
    );
}

#[test]
fn a_payout_sent_again_keeps_its_first_attempt_under_watch() {
    let before = from_source(SourceState::Left);
    let retry = theirs(MappedStatus::Pending, |terms| terms.reference = "REF-2".into());
    let first = follow(&before, before.clone(), &retry, at(10));
    assert_eq!((first.terms.reference.as_str(), first.status), ("REF-1", Status::Pending));

    let paid_twice = follow(&first, settled(&first, Status::Success), &retry, at(20));
    assert_eq!((paid_twice.review, paid_twice.owes_write()), (Some(Review::Conflict), false));
}

#[test]
fn a_retry_in_two_commits_neither_loses_the_first_attempt_nor_gets_its_answer() {
    let unnamed = MerchantRow {
        terms: Err(ErrorCode::NoReference.saying("no reference")),
        ..theirs(MappedStatus::Pending, |_| ())
    };
    let left = from_source(SourceState::Left);
    let ended =
        |status| Transaction { source_link: left.source_link.clone(), ..settled(&left, status) };
    for first in [left.clone(), ended(Status::Failed), ended(Status::Success)] {
        for (halfway, meaning) in [
            (theirs(MappedStatus::Pending, |_| ()), MappedStatus::Pending),
            (unnamed.clone(), MappedStatus::Success),
        ] {
            let row = follow(&first, first.clone(), &halfway, at(20));
            assert!(!row.may_write() || row.status.moved_money());
            let row = follow(
                &row,
                row.clone(),
                &theirs(meaning, |terms| terms.reference = "REF-2".into()),
                at(30),
            );
            assert_eq!((row.terms.reference.as_str(), row.status), ("REF-1", first.status));
            assert_eq!(row.source_link.unwrap().state, SourceState::Detached);
            assert_eq!(row.review, first.status.moved_money().then_some(Review::Conflict));
            assert!(
                row.status.is_final()
                    || row.polling.next_check_at.is_some()
                    || halfway.terms.is_ok()
            );
        }
    }
}

#[test]
fn a_late_write_is_held_while_their_row_differs_and_made_once_it_is_put_right() {
    let before = Transaction {
        status: Status::Expired,
        gateway_status: Some(Status::Expired),
        ..from_source(SourceState::Written)
    };
    let ours = |total| MerchantRow {
        merchant_status: Some("ours".into()),
        ..theirs(MappedStatus::Other, |terms| terms.amount = Some(amount(total)))
    };
    let mut row = follow(&before, settled(&before, Status::Success), &ours("1"), at(10));
    row = follow(&row, row.clone(), &ours("2"), at(20));
    assert_eq!((row.review, row.may_write()), (Some(Review::Conflict), false));
    row = follow(&row, row.clone(), &ours("50000"), at(30));
    assert_eq!((row.review, row.may_write()), (None, true));
}

#[test]
fn a_late_change_is_written_only_over_our_own_word() {
    let mut before = from_source(SourceState::Written);
    (before.status, before.gateway_status) = (Status::Expired, Some(Status::Expired));
    let other = theirs(MappedStatus::Other, |_| ());
    let untouched = MerchantRow { merchant_status: Some("ours".into()), ..other.clone() };
    assert!(follow(&before, settled(&before, Status::Success), &untouched, at(10)).may_write());

    let row = follow(&before, settled(&before, Status::Success), &other, at(10));
    assert_eq!((row.review, row.owes_write()), (Some(Review::Conflict), false));
}

#[test]
fn a_row_that_we_wrote_is_never_written_from_pending_again() {
    let mut row = Transaction {
        status: Status::Success,
        gateway_status: Some(Status::Success),
        ..from_source(SourceState::Written)
    };
    for meaning in [MappedStatus::Pending, MappedStatus::Other, MappedStatus::Pending] {
        row = follow(&row, row.clone(), &theirs(meaning, |_| ()), at(10));
        assert_eq!((row.review, row.owes_write()), (Some(Review::Conflict), false));
    }
}

#[test]
fn an_adopted_success_is_never_written_back() {
    let before = from_source(SourceState::Open);
    let adopted = follow(&before, before.clone(), &theirs(MappedStatus::Success, |_| ()), at(10));
    assert_eq!(adopted.status, Status::Success);
    let undone = follow(&adopted, adopted.clone(), &theirs(MappedStatus::Pending, |_| ()), at(20));
    assert_eq!((undone.status, undone.owes_write()), (Status::Pending, false));
}
