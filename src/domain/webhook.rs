//! When the webhook that an app missed may be sent. Its handler may book or ship each time that it
//! hears one, so whatever may have reached it counts as heard until their row shows otherwise.

use std::time::Duration;

use strum::{EnumString, IntoStaticStr};

use super::{Time, schedule::backoff, text::Text};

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
    /// Fixed at the first try.
    pub body: Option<Body>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Body(pub String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum WebhookState {
    /// Singapay's own delivery may still come.
    Untried,
    /// A try is under way, or its end is not known. Stored before it is sent.
    Unanswered,
    Refused,
    Accepted,
    /// A person has asked for it to be sent now, whatever came before.
    Requested,
}

/// How a try ended.
#[derive(Clone, Debug, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Accepted,
    /// The handler said no, or was not reached.
    Refused(Text),
    /// The handler may be at work on it.
    Unanswered(Text),
}

/// What to do about a webhook whose row has just been read as pending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Wait,
    Send,
    /// The handler took it, and nothing came of that.
    Flag,
}

impl Webhook {
    pub fn untried(due_at: Time) -> Self {
        Self { state: WebhookState::Untried, wait_until: due_at, body: None }
    }

    pub fn being_sent(body: Body, now: Time) -> Self {
        let wait_until = now + TIMEOUT + HANDLING;
        Self { state: WebhookState::Unanswered, wait_until, body: Some(body) }
    }

    pub fn request(&mut self, now: Time) {
        (self.state, self.wait_until) = (WebhookState::Requested, now);
    }

    pub fn may_be_on_its_way(&self, now: Time) -> bool {
        let since_it_began = now + HANDLING..=now + HANDLING + TIMEOUT;
        self.state == WebhookState::Unanswered && since_it_began.contains(&self.wait_until)
    }

    pub fn step(&self, now: Time) -> Step {
        match self.state {
            _ if now < self.wait_until => Step::Wait,
            WebhookState::Accepted => Step::Flag,
            _ => Step::Send,
        }
    }

    /// `tried` is this webhook as the try began. Returns whether its outcome counts: the failure
    /// of an old try must not shorten the wait for a newer one.
    pub fn end_try(&mut self, tried: &Self, outcome: &Outcome, failures: u32, now: Time) -> bool {
        let is_latest = self.state == tried.state
            && self.wait_until.timestamp_micros() == tried.wait_until.timestamp_micros();
        let pause = backoff(failures, LONGEST_RETRY);
        (self.state, self.wait_until) = match outcome {
            Outcome::Accepted => (WebhookState::Accepted, now + HANDLING),
            _ if !is_latest => return false,
            Outcome::Refused(_) => (WebhookState::Refused, now + pause),
            Outcome::Unanswered(_) => (WebhookState::Unanswered, now + pause.max(HANDLING)),
        };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::testing::at;

    fn sent_at(seconds: i64) -> Webhook {
        Webhook::being_sent(Body("{}".into()), at(seconds))
    }

    #[test]
    fn only_a_refusal_is_soon_tried_again() {
        let why = || Text::new("why");
        for (outcome, waits_for, then) in [
            (Some(Outcome::Refused(why())), 6, Step::Send),
            (Some(Outcome::Unanswered(why())), 301, Step::Send),
            (None, 330, Step::Send),
            (Some(Outcome::Accepted), 301, Step::Flag),
        ] {
            let mut webhook = sent_at(0);
            outcome.iter().for_each(|it| _ = webhook.end_try(&sent_at(0), it, 0, at(1)));
            let steps = (webhook.step(at(waits_for - 1)), webhook.step(at(waits_for)));
            assert_eq!(steps, (Step::Wait, then), "{outcome:?}");
        }
    }

    #[test]
    fn of_an_older_try_only_an_acceptance_counts() {
        let (mut newer, refused) = (sent_at(400), Outcome::Refused(Text::new("HTTP 500")));
        assert!(!newer.end_try(&sent_at(0), &refused, 0, at(401)));
        assert_eq!(newer, sent_at(400));
        assert!(newer.end_try(&sent_at(0), &Outcome::Accepted, 0, at(402)));
        assert!(!newer.end_try(&sent_at(400), &refused, 0, at(403)));
        assert_eq!(newer.state, WebhookState::Accepted);
    }
}
