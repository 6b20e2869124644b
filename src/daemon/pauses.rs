//! Pauses what a fault affects, and resumes it when a probe gets through.

use std::{rc::Rc, time::Duration};

use tokio::time::Instant;
use tracing::{info, warn};

use super::{breaker::Subject, context::Context, keyring::Key, pacer::RequestSlot};
use crate::{
    domain::{
        pause::{AccountChannel, Accounts, Cause, LONGEST_PAUSE, Pause, Scope},
        text::Text,
    },
    singapay::{Fault, Token},
    store::pauses::{self, Lifted, PauseStart},
};

/// Long enough for a pause to be stored, and for the slots already claimed to pass.
const BRAKE: Duration = Duration::from_secs(1);

/// One request that was sent.
pub struct SentRequest<'a> {
    pub channel: &'a AccountChannel,
    pub subject: Subject,
    pub slot: RequestSlot,
    pub sent: Instant,
    /// Some HTTP reply came.
    pub replied: bool,
    pub key: &'a Key,
    pub token: &'a Rc<Token>,
}

pub async fn after_request(ctx: &Context, request: SentRequest<'_>, fault: Option<&Fault>) {
    let SentRequest { channel, subject, slot, sent, replied, key, token } = request;
    let own_accounts = || Scope::from(key.credential.accounts.clone());
    // These are about one transaction, and come from a gateway that works.
    let fault = fault.filter(|fault| {
        !matches!(fault, Fault::NotFound(_) | Fault::Rejected(_) | Fault::Unexpected(_))
    });

    if let Some(fault) = fault {
        let if_widespread =
            |cause| ctx.breaker.failed(channel, subject, sent).then(|| (cause, channel.into()));
        let paused = match fault {
            Fault::RateLimited(_) => Some((Cause::RateLimited, Scope::EVERYTHING)),
            Fault::Unreachable(_) => Some((Cause::Unreachable, Scope::EVERYTHING)),
            Fault::IpNotAllowed(_) => Some((Cause::IpNotAllowed, own_accounts())),
            Fault::AccountRefused(_) if subject != Subject::SideReading => {
                Some((Cause::AccountRefused, Accounts::Only(vec![channel.account.clone()]).into()))
            }
            Fault::Forbidden(_) => if_widespread(Cause::AccountRefused),
            Fault::Unauthorized(_)
                if subject == Subject::SideReading || key.works_elsewhere(token, channel) =>
            {
                if_widespread(Cause::AccountRefused)
            }
            Fault::Unauthorized(_) => {
                if key.refused(token, channel) {
                    log_paused(
                        "paused",
                        &Pause {
                            cause: Cause::TokenRefused,
                            scope: own_accounts(),
                            detail: Text::new(fault.to_string()),
                        },
                    );
                }
                None
            }
            _ => if_widespread(Cause::Outage),
        };
        if let Some((cause, scope)) = paused {
            pause(ctx, cause, scope, fault).await;
        }
    } else {
        ctx.breaker.succeeded(channel, sent);
        if key.accepted(token, channel) {
            info!(event = "resumed", cause = %Cause::TokenRefused, scope = own_accounts().to_string());
        }
    }

    if slot.probe && replied {
        let disproved = |cause| match (cause, fault) {
            (_, None) | (Cause::Unreachable, _) => true,
            (Cause::RateLimited, Some(fault)) => !matches!(fault, Fault::RateLimited(_)),
            _ => false,
        };
        let lifted = ctx
            .persist("resuming", async |conn| {
                pauses::lift(conn, channel, slot.claimed_at, disproved).await
            })
            .await;
        log_resumed(&lifted.unwrap_or_default());
        ctx.wake.notify_one();
    }
}

/// Without a token nothing can be asked, so any fault pauses all of the credential's accounts.
pub async fn token_failed(ctx: &Context, key: &Key, fault: &Fault) {
    let own_accounts = key.credential.accounts.clone().into();
    let (cause, scope) = match fault {
        Fault::RateLimited(_) => (Cause::RateLimited, Scope::EVERYTHING),
        Fault::Unreachable(_) => (Cause::Unreachable, Scope::EVERYTHING),
        Fault::IpNotAllowed(_) => (Cause::IpNotAllowed, own_accounts),
        Fault::Unavailable(_) | Fault::Unexpected(_) => (Cause::Outage, own_accounts),
        _ => (Cause::CredentialsRefused, own_accounts),
    };
    pause(ctx, cause, scope, fault).await;
}

async fn pause(ctx: &Context, cause: Cause, scope: Scope, fault: &Fault) {
    let retry_after = match fault {
        Fault::RateLimited(retry_after) => retry_after.map(|wait| wait.clamp(BRAKE, LONGEST_PAUSE)),
        _ => None,
    };
    if matches!(cause, Cause::RateLimited | Cause::Unreachable) {
        ctx.pacer.hold(retry_after.unwrap_or(BRAKE));
    }
    let pause = Pause { cause, scope, detail: Text::new(fault.to_string()) };
    match ctx.persist("pausing", async |conn| pauses::begin(conn, &pause, retry_after).await).await
    {
        Some(PauseStart::First) => log_paused("paused", &pause),
        Some(PauseStart::Wider) => log_paused("pause_widened", &pause),
        Some(PauseStart::Already) | None => {}
    }
}

fn log_paused(event: &str, pause: &Pause) {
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
