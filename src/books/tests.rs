use super::catch_up::{Need, plan};
use crate::model::{entry::Number, reading::*, span::*, testing::at};

const DAY: i64 = 86_400;

fn span(from: i64, to: i64) -> Span {
    Span { from: at(from), to: at(to) }
}

/// Read whole over the last day, in a round that ended at second 1.
fn followed() -> Option<Head> {
    Some(Head { whole: span(-DAY, 0), last_round: span(0, 1), changes_at: at(0), quiet_rounds: 0 })
}

fn page(mark: &str, more: Option<bool>, stored: i64, reaches: i64) -> PageSummary {
    PageSummary {
        more,
        mark: mark.into(),
        last_stored_at: Some(at(stored)),
        reaches: Some(at(reaches)),
        total: None,
        ids: Vec::new(),
    }
}

/// The requests that a reading makes when it gets `pages`, and what it then has read whole.
fn play(mut reading: Reading, pages: &[PageSummary]) -> (Vec<(Filter, u32)>, Option<Span>) {
    let mut asked = Vec::new();
    for page in pages {
        asked.push((reading.query().filter, reading.page));
        match reading.after(page) {
            Step::Next(next) => reading = next,
            Step::Done { whole } => return (asked, whole),
            Step::Short(shortfall) => panic!("{shortfall}"),
        }
    }
    panic!("the reading wants more than {asked:?}");
}

#[test]
fn a_quiet_round_is_one_request_and_every_eighth_is_two() {
    let pages = [page("a", Some(true), 0, -5), page("b", None, 0, -5)];
    let round = |quiet_rounds, now| {
        let head = followed().map(|head| Head { quiet_rounds, ..head });
        play(Reading::of_head(head, false, at(now)), &pages)
    };
    assert_eq!(round(6, 70), (vec![(Filter::Listed, 1)], None));
    assert_eq!(round(7, 80), (vec![(Filter::Listed, 1), (Filter::Processed, 1)], None));
}

#[test]
fn a_reading_that_saw_fewer_entries_than_the_total_is_not_whole() {
    let ends_with = |ids: [u64; 2], total| {
        let with = |mark, more, ids: [u64; 2], total| PageSummary {
            total: Some(total),
            ids: ids.map(Some).into(),
            ..page(mark, Some(more), 0, 0)
        };
        let first = Reading::begin(Goal::Again(span(-9, 9)), at(10));
        let Step::Next(second) = first.after(&with("a", true, [4, 3], 4)) else { panic!() };
        second.after(&with("b", false, ids, total))
    };
    assert_eq!(ends_with([2, 1], 4), Step::Done { whole: Some(span(-9, 9)) });
    assert_eq!(ends_with([3, 1], 4), Step::Short(Shortfall { seen: 3, total: 4 }));
    // The oldest entry has left the list meanwhile.
    assert!(matches!(ends_with([3, 2], 3), Step::Done { .. }));
}

#[test]
fn a_thorough_round_reads_on_past_the_overlap_and_past_all_that_is_new() {
    let pages = [
        page("known", Some(true), 0, -1700),
        page("new but backdated", Some(true), 11, -DAY),
        page("known and old", Some(true), 0, -1900),
        page("processed", Some(true), 0, -DAY),
        page("the last", Some(false), 0, -DAY),
    ];
    let (asked, whole) = play(Reading::of_head(followed(), true, at(10)), &pages);
    assert_eq!((asked.len(), whole), (5, Some(span(-1800, 10))));
}

#[test]
fn after_a_break_the_head_starts_afresh_and_leaves_a_gap() {
    let pages = [page("a", Some(true), 9 * DAY, 8 * DAY), page("b", Some(false), 9 * DAY, 0)];
    let (_, whole) = play(Reading::of_head(followed(), false, at(9 * DAY)), &pages);
    assert_eq!(whole, Some(span(9 * DAY - 120, 9 * DAY)));
}

#[test]
fn a_gateway_that_ignores_paging_does_not_loop() {
    let pages = vec![page("a", None, 11, -5); 9];
    let (asked, whole) = play(Reading::of_head(None, false, at(10)), &pages);
    assert_eq!((asked.len(), whole.map(|span| span.from)), (3, Some(at(10) - LIST_RETENTION)));
}

fn unread(number: &str, from: i64) -> Need {
    let number = Some(Number::new(number)).filter(|_| !number.is_empty());
    Need {
        fresh: false,
        number,
        unread_from: Some(at(from)),
        again: None,
        due: true,
        failed: false,
        read_from: None,
    }
}

#[test]
fn numbers_are_read_alone_for_as_long_as_that_is_cheaper() {
    let plan = |count, by_number| {
        plan(&vec![unread("V", -30 * DAY); count], &[span(-120, 0)], Some(61), by_number, at(0))
    };
    assert_eq!(
        plan(61, true),
        Some(Goal::Number { number: Number::new("V"), from: at(-30 * DAY), to: None })
    );
    let first_slice = Some(Goal::Gap { span: span(-DAY - 120, -120), changes: false });
    assert_eq!([plan(62, true), plan(1, false)], [first_slice.clone(), first_slice]);
}

#[test]
fn a_number_that_needs_more_is_read_twice_as_far_and_not_over_again() {
    let need = Need { read_from: Some(at(-3 * DAY)), ..unread("V", -4 * DAY) };
    let goal =
        Goal::Number { number: Number::new("V"), from: at(-8 * DAY), to: Some(at(-3 * DAY)) };
    assert_eq!(plan(&[need], &[span(-120, 0)], None, true, at(0)), Some(goal));
}

#[test]
fn a_gap_is_read_with_its_changes_and_after_what_a_number_waits_for() {
    let read = [span(-9 * DAY, -3600), span(-120, 0)];
    let needs = [unread("V", -2 * DAY), unread("", -3600)];
    assert!(matches!(plan(&needs, &read, None, true, at(0)), Some(Goal::Number { .. })));
    let gap = Goal::Gap { span: span(-5400, -120), changes: true };
    assert_eq!(plan(&needs[1..], &read, None, true, at(0)), Some(gap));
}

#[test]
fn entries_are_read_again_together_only_where_they_lie_close() {
    let again =
        |at, due| Need { unread_from: None, again: Some(span(at, at)), due, ..unread("L", 0) };
    let needs = [again(-1000, true), again(-2000, false), again(-30 * DAY, true)];
    assert_eq!(plan(&needs, &[], None, false, at(0)), Some(Goal::Again(span(-2000, -1000))));
    assert_eq!(plan(&needs[1..2], &[], None, false, at(0)), None);
}
