//! Damages good replies and pages at random, and holds the readers to three things: no panic, no
//! hang, and no final status that the reply does not state. `scripts/mutate` is the long form.

mod damage;
mod witness;

use std::{
    env,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use fastrand::Rng;
use reqwest::StatusCode;

use self::{damage::damage, witness::Witness};
use super::{Reply, read_answer, read_page, read_token};
use crate::{
    model::{
        answer::Answer,
        entry::Entry,
        kind::Kind,
        policy::Policy,
        schedule::Jitter,
        status::Status,
        testing::{amount, at, pending},
    },
    settle::decide::decide,
};

const HANG: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
struct Sample {
    kind: Kind,
    /// `None` for a page.
    reference: Option<&'static str>,
    http: u16,
    body: String,
}

fn samples() -> Vec<Sample> {
    let files = [
        include_str!("../../../tests/fixtures/replies.txt"),
        include_str!("../../../tests/fixtures/pages.txt"),
    ];
    let sample = |case: &'static str| {
        let (head, body) = case.split_once('\n').unwrap();
        let head = Vec::from_iter(head.split(' '));
        let (kind, http) = (head[0].parse().unwrap(), head[2].parse().unwrap());
        Sample {
            kind,
            reference: Some(head[1]).filter(|it| *it != "page"),
            http,
            body: body.into(),
        }
    };
    files.into_iter().flat_map(|file| file.split("\n== ").skip(1)).map(sample).collect()
}

/// Returns how many final statuses were read, each of which the witness has confirmed.
fn read(sample: &Sample) -> usize {
    let status = StatusCode::from_u16(sample.http).unwrap();
    let reply = Reply { status, body: sample.body.clone(), ..Reply::default() };
    let witness = Witness::of(sample.http, &sample.body);
    let _ = read_token(&reply);

    let Some(reference) = sample.reference else {
        let entries =
            read_page(&reply, sample.kind, 1).map(|page| page.entries).unwrap_or_default();
        let confirm = |entry: &Entry| {
            let status = entry.record.status.filter(|status| status.is_final())?;
            let figure = entry.record.report.reported_amount.filter(|_| status.moved_money());
            assert!(witness.states(entry.reference.as_str(), status, figure), "{entry:?}");
            Some(())
        };
        return entries.iter().filter_map(confirm).count();
    };
    let mut row = pending(sample.kind);
    (row.terms.reference, row.terms.amount) = (reference.into(), Some(amount("50000")));
    let answer = read_answer(&reply, &row.terms).unwrap_or(Answer::Unread);
    let status = decide(&row, &answer, &Policy::default(), at(60), Jitter(0)).status;
    let figure = row.terms.amount.filter(|_| status == Status::Success);
    assert!(!status.is_final() || witness.states(reference, status, figure), "{answer:?}");
    usize::from(status.is_final())
}

fn setting(name: &str, otherwise: u64) -> u64 {
    env::var(name).map_or(otherwise, |value| value.parse().expect("a whole number"))
}

#[test]
fn damaged_replies_yield_only_what_they_state() {
    let (rounds, seed) = (setting("MUTATION_ROUNDS", 20_000), setting("MUTATION_SEED", 1));
    let (begun, under_way) = mpsc::sync_channel(64);
    let reader = thread::spawn(move || {
        let (samples, mut rng) = (samples(), Rng::with_seed(seed));
        let finals = (0..rounds).map(|_| {
            let mut sample = rng.choice(&samples).unwrap().clone();
            let other = &rng.choice(&samples).unwrap().body;
            (sample.http, sample.body) = damage(&mut rng, sample.http, &sample.body, other);
            begun.send(sample.clone()).unwrap();
            read(&sample)
        });
        finals.sum::<usize>()
    });

    let mut last = None;
    loop {
        match under_way.recv_timeout(HANG) {
            Ok(sample) => last = Some(sample),
            Err(RecvTimeoutError::Timeout) => panic!("seed {seed}: a reader hangs on {last:?}"),
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    let finals = reader.join().unwrap_or_else(|_| panic!("seed {seed}: it failed on {last:?}"));
    println!("{rounds} damaged replies from seed {seed}; {finals} final statuses, all stated");
    assert!(finals as u64 >= rounds / 20, "too few replies survive their damage to test anything");
}
