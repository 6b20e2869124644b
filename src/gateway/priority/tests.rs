use proptest::{collection::vec, prelude::*, sample::select};

use super::*;
use crate::model::testing::*;

type Waiting = (DueRows, Vec<Candidate>);

fn candidate(class: Class, began: i64, due: i64) -> Candidate {
    Candidate { class, began_at: at(began), due_at: at(due), completes: false }
}

fn waiting() -> impl Strategy<Value = Waiting> {
    let classes = select(&[Fresh, Background, Probe][..]);
    let one = (classes, 0..50i64, 0..50i64, prop::bool::weighted(0.1)).prop_map(
        |(class, began, due, completes)| Candidate { completes, ..candidate(class, began, due) },
    );
    (
        any::<(bool, bool)>().prop_map(|(fresh, background)| DueRows { fresh, background }),
        vec(one, 0..5),
    )
}

fn is_due((rows, candidates): &Waiting, class: Class) -> bool {
    let row = [(Fresh, rows.fresh), (Background, rows.background)].contains(&(class, true));
    row || candidates.iter().any(|candidate| candidate.class == class)
}

/// The class that each slot goes to, while what waits changes from slot to slot.
fn served(history: &[Waiting]) -> Vec<Option<Class>> {
    let mut turns = Turns::default();
    let serve = |(rows, candidates): &Waiting| {
        let pick;
        (pick, turns) = next(turns, *rows, candidates)?;
        Some(match pick {
            Pick::Row(RowOrder::LongestDueBackground) => Background,
            Pick::Row(_) => Fresh,
            Pick::Candidate(index) => candidates[index].class,
        })
    };
    history.iter().map(serve).collect()
}

fn share(slots: &[Option<Class>], class: Class) -> usize {
    slots.iter().filter(|slot| **slot == Some(class)).count()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_slot_goes_to_work_that_is_due_and_is_never_wasted(history in vec(waiting(), 1..40)) {
        for (waiting, class) in history.iter().zip(served(&history)) {
            match class {
                Some(class) => prop_assert!(is_due(waiting, class)),
                None => prop_assert!(![Fresh, Background, Probe].iter().any(|it| is_due(waiting, *it))),
            }
        }
    }

    #[test]
    fn while_it_is_due_the_background_gets_one_of_any_four_slots(
        before in vec(waiting(), 0..12),
        mut history in vec(waiting(), 4..40),
    ) {
        history.iter_mut().for_each(|(rows, _)| rows.background = true);
        let slots = served(&[&before[..], &history].concat());
        prop_assert!(slots[before.len()..].windows(4).all(|four| share(four, Background) >= 1));
    }

    #[test]
    fn while_it_is_due_fresh_work_gets_two_thirds_and_probes_a_twelfth_at_most(
        before in vec(waiting(), 0..12),
        mut history in vec(waiting(), 12..40),
    ) {
        history.iter_mut().for_each(|(rows, _)| rows.fresh = true);
        let slots = &served(&[&before[..], &history].concat())[before.len()..];
        prop_assert!(slots.windows(2).all(|two| share(two, Fresh) >= 1));
        prop_assert!(slots.windows(12).all(|all| share(all, Fresh) >= 8 && share(all, Probe) <= 1));
    }

    /// So a replica that keeps restarting, or a timer, keeps the promises too.
    #[test]
    fn the_shares_hold_from_the_first_request(mut history in vec(waiting(), 1..40)) {
        history.iter_mut().for_each(|(rows, _)| rows.background = true);
        let slots = served(&history);
        prop_assert!(share(&slots, Background) * 5 >= slots.len());
        prop_assert!(share(&slots, Probe) * 10 <= slots.len());
    }

    /// Each candidate is due again as soon as it has been served, and rows never run out.
    #[test]
    fn nothing_starves_and_the_youngest_list_never_waits_long((_, mut all) in waiting()) {
        all.iter_mut().for_each(|candidate| candidate.completes = false);
        all.push(candidate(Fresh, 99, 0));
        let (mut turns, mut picks) = (Turns::default(), Vec::new());
        for slot in 0..240 {
            let pick;
            (pick, turns) = next(turns, DueRows { fresh: true, background: true }, &all).unwrap();
            if let Pick::Candidate(index) = pick {
                all[index].due_at = at(100 + slot);
            }
            picks.push(pick);
        }
        let in_every = |slots, pick| picks.windows(slots).all(|window| window.contains(&pick));
        prop_assert!(in_every(6, Pick::Row(RowOrder::YoungestFresh)));
        prop_assert!(in_every(12, Pick::Row(RowOrder::LongestDueFresh)));
        prop_assert!(in_every(8, Pick::Row(RowOrder::LongestDueBackground)));
        prop_assert!(in_every(8, Pick::Candidate(all.len() - 1)));
        prop_assert!((0..all.len()).all(|index| in_every(24 * all.len(), Pick::Candidate(index))));
    }
}

#[test]
fn a_round_is_completed_before_another_of_its_class_begins() {
    let all = [candidate(Fresh, 9, 0), Candidate { completes: true, ..candidate(Fresh, 1, 5) }];
    let (pick, _) =
        next(Turns::default(), DueRows { fresh: true, background: false }, &all).unwrap();
    assert_eq!(pick, Pick::Candidate(1));
}

#[test]
fn background_lists_go_longest_due_first_whatever_their_age() {
    let all = [candidate(Background, 9, 5), candidate(Background, 1, 2)];
    assert_eq!(next(Turns::default(), DueRows::default(), &all).unwrap().0, Pick::Candidate(1));
}

#[test]
fn among_sixty_lists_each_is_read_again_within_seventy_slots() {
    let mut all = Vec::from_iter((0..60).map(|began| candidate(Fresh, began, 0)));
    let (mut turns, mut picks) = (Turns::default(), Vec::new());
    for slot in 0..300 {
        let pick;
        (pick, turns) = next(turns, DueRows::default(), &all).unwrap();
        let Pick::Candidate(index) = pick else { panic!("no row is due") };
        all[index].due_at = at(100 + slot);
        picks.push(index);
    }
    assert!(picks.windows(70).all(|window| (0..60).all(|index| window.contains(&index))));
}
