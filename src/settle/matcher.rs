//! Matches each VA number or link as soon as a page or an order has changed it.
//!
//! A crash loses nothing: the note that a number has changed is kept until it has been matched.

use std::{
    collections::{HashMap, HashSet},
    rc::Rc,
    time::Duration,
};

use tokio::{sync::Mutex, task::JoinSet};

use super::matching::{LARGE, Matching, Notes};
use crate::{
    books::changed_numbers::{self, ChangedNumber},
    job::signals::{Wakeup, rest},
    model::{channel::AccountChannel, entry::Number},
    observe::Loop,
};

const NOTES_AT_ONCE: usize = 500;
/// How long other replicas keep away from a note, and how soon a failure is tried again.
const LEASE: Duration = Duration::from_secs(10);
/// The slow poll that covers a lost notification.
const POLL: Duration = Duration::from_secs(2);

pub struct Matcher {
    matching: Rc<Matching>,
    wakeup: Wakeup,
    /// Large numbers are matched beside the rest, so that they hold up no other...
    apart: JoinSet<(AccountChannel, Number)>,
    /// ...and one at a time, which bounds the memory that they take.
    turn: Rc<Mutex<()>>,
    /// For each number being matched apart, the notes that have come since.
    busy: HashMap<(AccountChannel, Number), Vec<i64>>,
    /// The notes that `drain` has tried. Enough that fail would outlast their lease, for ever.
    tried: Option<HashSet<i64>>,
}

impl Matcher {
    pub fn new(matching: Matching, wakeup: Wakeup) -> Self {
        let (matching, apart, busy) = (Rc::new(matching), JoinSet::new(), HashMap::new());
        Self { matching, wakeup, apart, turn: Rc::default(), busy, tried: None }
    }

    pub async fn run(mut self) {
        let Matching { db, health, stop, .. } = &*self.matching.clone();
        while !stop.is_cancelled() {
            health.beat(Loop::Match);
            match self.take_turn().await {
                Ok(true) => {}
                Ok(false) => _ = stop.run_until_cancelled(self.wakeup.wait(POLL)).await,
                Err(error) => {
                    db.complain("matching payments", &error);
                    rest(stop, POLL / 2).await;
                }
            }
        }
    }

    /// Matches until no note is due, and returns whether there was any.
    pub async fn drain(&mut self) -> sqlx::Result<bool> {
        let mut any = false;
        self.tried.get_or_insert_default();
        while !self.matching.stop.is_cancelled() {
            if self.take_turn().await? {
                any = true;
            } else if self.busy.is_empty() {
                break;
            } else {
                self.wakeup.wait(POLL).await;
            }
        }
        Ok(any)
    }

    /// Returns whether there was anything to match.
    async fn take_turn(&mut self) -> sqlx::Result<bool> {
        let matching = self.matching.clone();
        let db = &matching.db.pool;
        while let Some(ended) = self.apart.try_join_next() {
            let number =
                ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic()));
            let since = self.busy.remove(&number).unwrap_or_default();
            db.run(async |conn| changed_numbers::give_back(conn, &since).await).await?;
        }

        let taken = db.run(async |conn| changed_numbers::take(conn, NOTES_AT_ONCE, LEASE).await);
        let (mut taken, mut channels) = (taken.await?, HashMap::<AccountChannel, Notes>::new());
        taken.retain(|note| self.tried.as_ref().is_none_or(|tried| !tried.contains(&note.id)));
        let any = !taken.is_empty();
        for note in taken {
            let account = note.account_id.or(&matching.default_account);
            let key = (AccountChannel { kind: note.kind, account }, note.number.clone());
            match self.busy.get_mut(&key) {
                Some(since) => since.push(note.id),
                None => {
                    self.tried.iter_mut().for_each(|tried| _ = tried.insert(note.id));
                    channels.entry(key.0).or_default().entry(key.1).or_default().push(note);
                }
            }
        }
        for (channel, mut notes) in channels {
            for number in matching.match_each(&channel, &notes, LARGE).await? {
                let own = notes.remove(&number).unwrap_or_default();
                self.set_apart(channel.clone(), number, own);
            }
        }
        Ok(any)
    }

    fn set_apart(&mut self, channel: AccountChannel, number: Number, notes: Vec<ChangedNumber>) {
        self.busy.insert((channel.clone(), number.clone()), Vec::new());
        let (matching, turn, wakeup) =
            (self.matching.clone(), self.turn.clone(), self.wakeup.clone());
        self.apart.spawn_local(async move {
            let _turn = turn.lock().await;
            let notes = Notes::from([(number.clone(), notes)]);
            if let Err(error) = matching.match_each(&channel, &notes, usize::MAX).await {
                matching.db.complain("matching payments", &error);
            }
            wakeup.send();
            (channel, number)
        });
    }
}
