//! Where the jobs note what they have taken on and what they have stored, for `watch` to read.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

use crate::model::{
    stall::{Watch, Work},
    text::Text,
};

#[derive(Default)]
pub struct Progress {
    pub watches: RefCell<BTreeMap<Work, Watch>>,
    /// What the fleet has yet to be told of.
    pub unshared: RefCell<BTreeSet<Work>>,
    /// When this process last stored any.
    pub stored_at: Cell<Option<Instant>>,
    /// The last statement that Postgres refused, as a clue to a stall.
    pub last_error: RefCell<Option<(Text, Instant)>>,
}

impl Progress {
    pub fn took(&self, work: Work) {
        self.watches.borrow_mut().entry(work).or_default().took();
    }

    /// Call it only once the result has committed. A failed request that is stored counts too.
    pub fn stored(&self, work: Work) {
        self.stored_at.set(Some(Instant::now()));
        self.unshared.borrow_mut().insert(work.clone());
        self.watches.borrow_mut().entry(work).or_default().stored();
    }

    pub fn refused(&self, doing: &str, error: &Text) {
        self.last_error.replace(Some((Text::new(format!("{doing}: {error}")), Instant::now())));
    }

    /// Returns once nothing at all has been stored for `span`.
    pub async fn none_for(&self, span: Duration) {
        let mut since = Instant::now();
        while since.elapsed() < span {
            sleep_until(since + span).await;
            since = self.stored_at.get().map_or(since, |at| at.max(since));
        }
    }

    /// Postgres's refusal, if there has been one and some work has come to nothing.
    pub fn lost_to(&self) -> Option<Text> {
        let is_lost = self.watches.borrow().values().any(Watch::has_unstored_work);
        self.last_error.borrow().clone().filter(|_| is_lost).map(|(error, _)| error)
    }
}
