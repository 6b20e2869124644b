use super::*;
use crate::model::{kind::Kind, problem::ErrorCode, testing::*};

fn from_source(state: SourceState) -> Transaction {
    let source_row = SourceRow {
        source: "payments".into(),
        key: "1".into(),
        state,
        word: (state == SourceState::Written).then(|| "ours".into()),
        meaning: None,
        fingerprint: None,
        write_due_at: None,
        write_from: None,
        write_attempts: 0,
        details: None,
        webhook: None,
    };
    Transaction { source_row: Some(source_row), ..pending(Kind::Disbursement) }
}

fn settled(row: &Transaction, status: Status) -> Transaction {
    let mut row = Transaction { verdict: Some(status), ..row.clone() };
    row.change_status(status, Party::App, at(10));
    row
}

fn theirs(meaning: WordMeaning, edit: impl FnOnce(&mut Terms)) -> TheirRow {
    let mut terms = pending(Kind::Disbursement).terms;
    edit(&mut terms);
    TheirRow {
        meaning,
        word: Some("theirs".into()),
        fingerprint: None,
        terms: Ok(terms),
        created_at: None,
    }
}

#[test]
fn only_a_pending_row_is_written_and_moved_money_is_flagged() {
    let conflict = Some(Review::Conflict);
    for (meaning, said, status, review, writes) in [
        (WordMeaning::Pending, Status::Failed, Status::Failed, None, true),
        (WordMeaning::Other, Status::Success, Status::Success, conflict, false),
        (WordMeaning::Other, Status::Failed, Status::Failed, None, false),
        (WordMeaning::Success, Status::Success, Status::Success, None, false),
        (WordMeaning::Success, Status::Expired, Status::Success, None, false),
        (WordMeaning::Success, Status::Failed, Status::Failed, conflict, false),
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
    let edited = theirs(WordMeaning::Pending, |terms| terms.amount = Some(amount("60000")));
    let row = follow(&before, settled(&before, Status::Success), &edited, at(10));
    assert_eq!(
        (row.status, row.terms.amount, row.owes_write()),
        (Status::Pending, Some(amount("60000")), false)
    );
}

#[test]
fn a_payout_sent_again_keeps_its_first_attempt_under_watch() {
    let before = from_source(SourceState::Left);
    let retry = theirs(WordMeaning::Pending, |terms| terms.reference = "REF-2".into());
    let first = follow(&before, before.clone(), &retry, at(10));
    assert_eq!((first.terms.reference.as_str(), first.status), ("REF-1", Status::Pending));

    let paid_twice = follow(&first, settled(&first, Status::Success), &retry, at(20));
    assert_eq!((paid_twice.review, paid_twice.owes_write()), (Some(Review::Conflict), false));
}

#[test]
fn a_retry_in_two_commits_neither_loses_the_first_attempt_nor_gets_its_answer() {
    let unnamed = TheirRow {
        terms: Err(ErrorCode::NoReference.saying("no reference")),
        ..theirs(WordMeaning::Pending, |_| ())
    };
    let left = from_source(SourceState::Left);
    let ended =
        |status| Transaction { source_row: left.source_row.clone(), ..settled(&left, status) };
    for first in [left.clone(), ended(Status::Failed), ended(Status::Success)] {
        for (halfway, meaning) in [
            (theirs(WordMeaning::Pending, |_| ()), WordMeaning::Pending),
            (unnamed.clone(), WordMeaning::Success),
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
            assert_eq!(row.source_row.unwrap().state, SourceState::Detached);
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
        verdict: Some(Status::Expired),
        ..from_source(SourceState::Written)
    };
    let ours = |total| TheirRow {
        word: Some("ours".into()),
        ..theirs(WordMeaning::Other, |terms| terms.amount = Some(amount(total)))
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
    (before.status, before.verdict) = (Status::Expired, Some(Status::Expired));
    let other = theirs(WordMeaning::Other, |_| ());
    let untouched = TheirRow { word: Some("ours".into()), ..other.clone() };
    assert!(follow(&before, settled(&before, Status::Success), &untouched, at(10)).may_write());

    let row = follow(&before, settled(&before, Status::Success), &other, at(10));
    assert_eq!((row.review, row.owes_write()), (Some(Review::Conflict), false));
}

#[test]
fn a_row_that_we_wrote_is_never_written_from_pending_again() {
    let mut row = Transaction {
        status: Status::Success,
        verdict: Some(Status::Success),
        ..from_source(SourceState::Written)
    };
    for meaning in [WordMeaning::Pending, WordMeaning::Other, WordMeaning::Pending] {
        row = follow(&row, row.clone(), &theirs(meaning, |_| ()), at(10));
        assert_eq!((row.review, row.owes_write()), (Some(Review::Conflict), false));
    }
}

#[test]
fn an_adopted_success_is_never_written_back() {
    let before = from_source(SourceState::Open);
    let adopted = follow(&before, before.clone(), &theirs(WordMeaning::Success, |_| ()), at(10));
    assert_eq!(adopted.status, Status::Success);
    let undone = follow(&adopted, adopted.clone(), &theirs(WordMeaning::Pending, |_| ()), at(20));
    assert_eq!((undone.status, undone.owes_write()), (Status::Pending, false));
}
