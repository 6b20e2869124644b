//! Stops the fleet's requests where they would fail, and starts them again.

use std::{rc::Rc, time::Duration};

use tracing::{info, warn};

use super::pacer::{Pacer, RequestSlot};
use crate::{
    gateway::store::pauses::{self, Lifted, PauseStart},
    job::{postgres::Postgres, signals::Wakeup},
    model::{
        channel::AccountChannel,
        pause::{Cause, LONGEST_PAUSE, Pause, Scope},
        text::Text,
    },
    singapay::Fault,
};

/// Long enough for a pause to be stored, and for the slots already claimed to pass.
const BRAKE: Duration = Duration::from_secs(1);

pub struct Pauses {
    pub db: Postgres,
    pub pacer: Rc<Pacer>,
    pub dispatcher: Wakeup,
}

impl Pauses {
    pub async fn begin(&self, cause: Cause, scope: Scope, fault: &Fault) {
        let retry_after = match fault {
            Fault::RateLimited(wait) => wait.map(|wait| wait.clamp(BRAKE, LONGEST_PAUSE)),
            _ => None,
        };
        if matches!(cause, Cause::RateLimited | Cause::Unreachable) {
            self.pacer.hold(retry_after.unwrap_or(BRAKE));
        }
        let pause = Pause { cause, scope, detail: Text::new(fault.to_string()) };
        let begin = async |conn: &mut _| pauses::begin(conn, &pause, retry_after).await;
        match self.db.persist("pausing", begin).await {
            Some(PauseStart::First) => log_paused("paused", &pause),
            Some(PauseStart::Wider) => log_paused("pause_widened", &pause),
            Some(PauseStart::Already) | None => {}
        }
    }

    /// Ends the pauses that the reply to a probe has disproved.
    pub async fn lift(&self, channel: &AccountChannel, probe: RequestSlot, fault: Option<&Fault>) {
        let disproved = |cause| match (cause, fault) {
            (_, None) | (Cause::Unreachable, _) => true,
            (Cause::RateLimited, Some(fault)) => !matches!(fault, Fault::RateLimited(_)),
            _ => false,
        };
        let lift =
            async |conn: &mut _| pauses::lift(conn, channel, probe.claimed_at, disproved).await;
        log_resumed(&self.db.persist("resuming", lift).await.unwrap_or_default());
        self.dispatcher.send();
    }

    /// For a probe that was not sent, or whose slot went on a token.
    pub async fn probe_again(&self, channel: &AccountChannel, probe: RequestSlot) {
        let hasten = async |conn: &mut _| pauses::hasten(conn, channel, probe.claimed_at).await;
        self.db.persist("probing", hasten).await;
    }
}

pub fn log_paused(event: &str, pause: &Pause) {
    let Pause { cause, scope, detail } = pause;
    warn!(event, %cause, scope = scope.to_string(), error = detail.as_str(), fix = cause.fix());
}

pub fn log_resumed(lifted: &[Lifted]) {
    for Lifted { active, last } in lifted {
        let event = if *last { "resumed" } else { "pause_narrowed" };
        let Pause { cause, scope, .. } = &active.pause;
        info!(event, %cause, scope = scope.to_string(), since = %active.since);
    }
}
