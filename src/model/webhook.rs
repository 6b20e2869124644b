//! When the webhook that an app missed may be sent. Its handler may book or ship each time that it
//! hears one, so every try that may have reached the handler's code is counted.

use std::time::Duration;

use strum::{EnumString, IntoStaticStr};

use super::{
    Time,
    delivery::{FailureKind, PostResult},
    schedule::backoff,
    text::Text,
};

/// How long a handler has to answer.
pub const TIMEOUT: Duration = Duration::from_secs(30);
/// How long a handler, or the queue behind it, then has to take the row out of pending.
pub const HANDLING: Duration = Duration::from_secs(5 * 60);
const LONGEST_RETRY: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Debug, PartialEq)]
pub struct Webhook {
    pub state: WebhookState,
    /// Nothing more is done before then. Unlike `write_due_at`, nothing brings it forward.
    pub wait_until: Time,
    /// Fixed at the first try, and again when a person asks for it.
    pub body: Option<Body>,
    /// The tries that may have run the app's code, one that is under way included.
    pub tries: u32,
    /// The start of the handler's last refusal.
    pub refusal: Option<Text>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Body(pub String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum WebhookState {
    /// Singapay's own delivery may still come.
    Untried,
    /// The last try is under way, or has failed in a way that does not show what it did. This is
    /// stored before each try.
    #[strum(serialize = "unanswered")]
    MayHaveRun,
    /// The last try did not get to the app's code.
    #[strum(serialize = "refused")]
    TurnedAway,
    Accepted,
    /// A person has asked for it to be sent, whatever came before.
    Requested,
}

/// What the daemon may send by itself.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_tries: u32,
    pub max_age: Duration,
}

/// What to do about a webhook whose row has just been read as pending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Wait,
    Send,
    /// Only `resend` sends it from here on.
    AskAPerson(Halt),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// The handler took it, and nothing came of that.
    NoEffect,
    OutOfTries,
    TooOld,
}

impl Webhook {
    pub fn untried(due_at: Time) -> Self {
        Self {
            state: WebhookState::Untried,
            wait_until: due_at,
            body: None,
            tries: 0,
            refusal: None,
        }
    }

    /// The try counts from here, so a crash cannot lose it.
    pub fn begin_try(&mut self, body: Body, now: Time) {
        (self.state, self.wait_until) = (WebhookState::MayHaveRun, now + TIMEOUT + HANDLING);
        self.body = Some(body);
        self.tries = self.tries.saturating_add(1);
    }

    /// It gets a new body, because some handlers drop one that they have seen.
    pub fn request(&mut self, now: Time) {
        (self.state, self.wait_until, self.body) = (WebhookState::Requested, now, None);
    }

    pub fn may_be_on_its_way(&self, now: Time) -> bool {
        let since_it_began = now + HANDLING..=now + HANDLING + TIMEOUT;
        self.state == WebhookState::MayHaveRun && since_it_began.contains(&self.wait_until)
    }

    /// `news_at` is when the thing that it tells of happened.
    pub fn step(&self, limits: Limits, news_at: Time, now: Time) -> Step {
        match self.state {
            _ if now < self.wait_until => Step::Wait,
            WebhookState::Requested => Step::Send,
            WebhookState::Accepted => Step::AskAPerson(Halt::NoEffect),
            _ if self.tries >= limits.max_tries => Step::AskAPerson(Halt::OutOfTries),
            _ if news_at + limits.max_age < now => Step::AskAPerson(Halt::TooOld),
            _ => Step::Send,
        }
    }

    /// Returns whether the outcome counts: the failure of an old try must not shorten the wait for
    /// a newer one. `failures` is how many tries of any kind have failed before.
    pub fn end_try(&mut self, tried: Try, outcome: &PostResult, failures: u32, now: Time) -> bool {
        let is_latest = self.state == WebhookState::MayHaveRun
            && self.wait_until.timestamp_micros() == tried.wait_until.timestamp_micros();
        let PostResult::Failed(failure) = outcome else {
            (self.state, self.wait_until) = (WebhookState::Accepted, now + HANDLING);
            return true;
        };
        if !is_latest {
            return false;
        }
        self.refusal = failure.reply.clone().or(self.refusal.take());
        if failure.kind == FailureKind::TurnedAway {
            self.tries = self.tries.saturating_sub(1);
            self.wait_until = now + backoff(failures, LONGEST_RETRY);
            self.state = if tried.was_requested {
                WebhookState::Requested
            } else {
                WebhookState::TurnedAway
            };
        } else {
            self.wait_until = now + HANDLING;
        }
        true
    }
}

/// What must be remembered of a try until it ends.
#[derive(Clone, Copy)]
pub struct Try {
    /// As `begin_try` set it. It tells this try from any other.
    pub wait_until: Time,
    /// A request stands until a try has got to the app's code.
    pub was_requested: bool,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{delivery::Failure, testing::at};

    const LIMITS: Limits = Limits { max_tries: 2, max_age: Duration::from_secs(10_000) };

    fn begin(webhook: &mut Webhook, seconds: i64) -> Try {
        let was_requested = webhook.state == WebhookState::Requested;
        webhook.begin_try(Body("{}".into()), at(seconds));
        Try { wait_until: webhook.wait_until, was_requested }
    }

    fn try_at(webhook: &mut Webhook, seconds: i64, kind: FailureKind) {
        let tried = begin(webhook, seconds);
        assert!(webhook.end_try(tried, &failed(kind), 0, at(seconds)));
    }

    fn failed(kind: FailureKind) -> PostResult {
        PostResult::Failed(Failure::new(kind, "why"))
    }

    fn step(webhook: &Webhook, seconds: i64) -> Step {
        webhook.step(LIMITS, at(0), at(seconds))
    }

    #[test]
    fn only_a_try_that_was_turned_away_is_soon_made_again() {
        for (outcome, waits_for, then) in [
            (Some(failed(FailureKind::TurnedAway)), 6, Step::Send),
            (Some(failed(FailureKind::Refused)), 301, Step::Send),
            (Some(failed(FailureKind::Unanswered)), 301, Step::Send),
            (None, 330, Step::Send),
            (Some(PostResult::Accepted), 301, Step::AskAPerson(Halt::NoEffect)),
        ] {
            let mut webhook = Webhook::untried(at(0));
            let tried = begin(&mut webhook, 0);
            outcome.iter().for_each(|it| _ = webhook.end_try(tried, it, 0, at(1)));
            let steps = (step(&webhook, waits_for - 1), step(&webhook, waits_for));
            assert_eq!(steps, (Step::Wait, then), "{outcome:?}");
        }
    }

    #[test]
    fn tries_that_were_turned_away_do_not_count_and_a_request_outlasts_them() {
        let mut webhook = Webhook::untried(at(0));
        try_at(&mut webhook, 0, FailureKind::Refused);
        (1..9).for_each(|n| try_at(&mut webhook, n * 400, FailureKind::TurnedAway));
        assert_eq!((webhook.tries, step(&webhook, 4000)), (1, Step::Send));
        assert_eq!(step(&webhook, 10_001), Step::AskAPerson(Halt::TooOld));
        begin(&mut webhook, 4000);
        assert_eq!(step(&webhook, 5000), Step::AskAPerson(Halt::OutOfTries));

        webhook.request(at(20_000));
        try_at(&mut webhook, 20_000, FailureKind::TurnedAway);
        assert_eq!(step(&webhook, 20_005), Step::Send);
        try_at(&mut webhook, 20_005, FailureKind::Refused);
        assert_eq!(step(&webhook, 21_000), Step::AskAPerson(Halt::OutOfTries));
    }

    #[test]
    fn of_an_older_try_only_an_acceptance_counts() {
        let (mut webhook, turned_away) = (Webhook::untried(at(0)), failed(FailureKind::TurnedAway));
        let (older, newer) = (begin(&mut webhook, 0), begin(&mut webhook, 400));
        let as_it_was = webhook.clone();
        assert!(!webhook.end_try(older, &turned_away, 0, at(401)));
        assert_eq!(webhook, as_it_was);
        assert!(webhook.end_try(older, &PostResult::Accepted, 0, at(402)));
        assert!(!webhook.end_try(newer, &turned_away, 0, at(403)));
        assert_eq!(webhook.state, WebhookState::Accepted);
    }
}
