//! Matches each VA number or link as soon as a page or an order has changed it.
//!
//! Nothing depends on this having run: the note that a number has changed is kept until it has.

use std::{collections::HashMap, rc::Rc, time::Duration};

use tokio::{sync::Mutex, task::JoinSet, time::timeout};

use super::{failures, outcome, snapshot};
use crate::{
    daemon::{context::Context, sources},
    domain::{answer::Answer, invoice::Number, pause::AccountChannel, text::Text},
    observe::Loop,
    store::{
        describe, is_outage,
        numbers::{self, ChangedNumber},
        orders::{Orders, Survey},
        reports,
    },
};

const NOTES_AT_ONCE: usize = 500;
/// A number with more orders, or more payments to share out, is matched apart.
const LARGE: usize = 200;
/// How long other replicas keep away from a note, and how soon a failure is tried again.
const LEASE: Duration = Duration::from_secs(10);
/// The slow poll that covers a lost notification.
const POLL: Duration = Duration::from_secs(2);

type Notes = HashMap<Number, Vec<ChangedNumber>>;

pub struct Matcher {
    ctx: Rc<Context>,
    /// Large numbers are matched beside the rest, so that they hold up no other...
    apart: JoinSet<(AccountChannel, Number)>,
    /// ...and one at a time, which bounds the memory that they take.
    turn: Rc<Mutex<()>>,
    /// For each number being matched apart, the notes that have come since.
    busy: HashMap<(AccountChannel, Number), Vec<i64>>,
}

pub async fn run(ctx: Rc<Context>) {
    let mut matcher = Matcher::new(ctx.clone());
    while !ctx.stop.is_cancelled() {
        ctx.health.beat(Loop::Match);
        match matcher.take_turn().await {
            Ok(true) => {}
            Ok(false) => {
                ctx.stop.run_until_cancelled(timeout(POLL, ctx.wake_matcher.notified())).await;
            }
            Err(error) => {
                ctx.complain("matching payments", &error);
                ctx.rest(POLL / 2).await;
            }
        }
    }
}

impl Matcher {
    pub fn new(ctx: Rc<Context>) -> Self {
        Self { ctx, apart: JoinSet::new(), turn: Rc::default(), busy: HashMap::new() }
    }

    /// Matches until no note is due, and returns whether there was any.
    pub async fn drain(&mut self) -> sqlx::Result<bool> {
        let mut any = false;
        while !self.ctx.stop.is_cancelled() {
            if self.take_turn().await? {
                any = true;
            } else if self.busy.is_empty() {
                break;
            } else {
                let _ = timeout(POLL, self.ctx.wake_matcher.notified()).await;
            }
        }
        Ok(any)
    }

    /// Returns whether there was anything to match.
    async fn take_turn(&mut self) -> sqlx::Result<bool> {
        let ctx = self.ctx.clone();
        while let Some(ended) = self.apart.try_join_next() {
            let number =
                ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic()));
            let since = self.busy.remove(&number).unwrap_or_default();
            ctx.db.run(async |conn| numbers::return_changed(conn, &since).await).await?;
        }

        let taken =
            ctx.db.run(async |conn| numbers::take_changed(conn, NOTES_AT_ONCE, LEASE).await);
        let (taken, mut channels) = (taken.await?, HashMap::<AccountChannel, Notes>::new());
        let any = !taken.is_empty();
        for note in taken {
            let named = Some(&note.account_id).filter(|account| !account.0.is_empty());
            let account = named.unwrap_or(&ctx.singapay.default_account).clone();
            let key = (AccountChannel { kind: note.kind, account }, note.number.clone());
            match self.busy.get_mut(&key) {
                Some(since) => since.push(note.id),
                None => channels.entry(key.0).or_default().entry(key.1).or_default().push(note),
            }
        }
        for (channel, mut notes) in channels {
            for number in match_each(&ctx, &channel, &notes, LARGE).await? {
                let own = notes.remove(&number).unwrap_or_default();
                self.set_apart(channel.clone(), number, own);
            }
        }
        Ok(any)
    }

    fn set_apart(&mut self, channel: AccountChannel, number: Number, notes: Vec<ChangedNumber>) {
        self.busy.insert((channel.clone(), number.clone()), Vec::new());
        let (ctx, turn) = (self.ctx.clone(), self.turn.clone());
        self.apart.spawn_local(async move {
            let _turn = turn.lock().await;
            let notes = Notes::from([(number.clone(), notes)]);
            if let Err(error) = match_each(&ctx, &channel, &notes, usize::MAX).await {
                ctx.complain("matching payments", &error);
            }
            ctx.wake_matcher.notify_one();
            (channel, number)
        });
    }
}

/// Matches the numbers together, or one by one if that fails, so that an error lands on its own
/// number's rows. Returns those that are larger than `largest`, unmatched. Fails only in an outage.
async fn match_each(
    ctx: &Context,
    channel: &AccountChannel,
    notes: &Notes,
    largest: usize,
) -> sqlx::Result<Vec<Number>> {
    let all = Vec::from_iter(notes.keys().cloned());
    let news = notes.iter().filter(|(_, notes)| notes.iter().any(|note| !note.routine));
    let news = Vec::from_iter(news.map(|(number, _)| number.clone()));
    let (mut large, mut batches) = (Vec::new(), vec![&all[..]]);
    while let Some(batch) = batches.pop().filter(|_| !ctx.stop.is_cancelled()) {
        ctx.health.beat(Loop::Match);
        match match_together(ctx, channel, batch, &news, largest).await {
            Ok(left) => {
                let done = batch.iter().filter(|number| {
                    !left.large.contains(number) && !left.unstored.contains(number)
                });
                let done: Vec<_> =
                    done.flat_map(|number| &notes[number]).map(|note| note.id).collect();
                ctx.db.run(async |conn| numbers::forget_changed(conn, &done).await).await?;
                large.extend(left.large);
            }
            Err(error) if batch.len() > 1 && !is_outage(&error) => {
                batches.extend(<[_; 2]>::from(batch.split_at(batch.len() / 2)));
            }
            Err(error) => {
                let why = Text::new(format!("it could not be matched: {}", describe(&error)));
                ctx.tolerate("matching payments", error)?;
                let landed = failures::on_numbers(ctx, channel, batch, &Answer::Failed(why)).await;
                landed.or_else(|error| ctx.tolerate("matching payments", error))?;
            }
        }
    }
    Ok(large)
}

/// The numbers whose notes must be kept.
struct Left {
    large: Vec<Number>,
    /// Something changed under them, or was locked.
    unstored: Vec<Number>,
}

async fn match_together(
    ctx: &Context,
    channel: &AccountChannel,
    numbers: &[Number],
    news: &[Number],
    largest: usize,
) -> sqlx::Result<Left> {
    let orders = Orders::of(channel, &ctx.singapay.default_account);
    let surveyed = ctx.db.in_one_snapshot(async |conn| {
        Ok((reports::now(conn).await?, orders.survey(conn, numbers, news, LARGE + 1).await?))
    });
    let (searched_at, mut ours) = surveyed.await?;
    let is_large = |survey: &Survey| {
        survey.needs_every_order() && survey.to_share.max(survey.orders) > largest
    };
    let mut large =
        Vec::from_iter(ours.extract_if(.., |_, survey| is_large(survey)).map(|(number, _)| number));

    let searched = ours.iter().filter(|(_, survey)| survey.needs_every_order());
    let searched = Vec::from_iter(searched.map(|(number, _)| number.clone()));
    for (number, stale) in sources::numbers::find_stale(ctx, channel, &searched).await? {
        if stale.count() > largest {
            ours.remove(&number);
            large.push(number);
        } else {
            stale.refresh(ctx, channel, &number).await?;
        }
    }

    let numbers = Vec::from_iter(ours.into_keys());
    if numbers.is_empty() {
        return Ok(Left { large, unstored: Vec::new() });
    }
    let search = snapshot::Search { numbers: &searched, began_at: searched_at };
    let weighed = ctx.db.in_one_snapshot(async |conn| {
        snapshot::weigh(conn, channel, &orders, &numbers, search).await
    });
    let unstored = outcome::store(ctx, channel, weighed.await?).await?;
    Ok(Left { large, unstored })
}
