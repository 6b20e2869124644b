//! What a fault says about the gateway, the credential or the account, and so what must pause.

use std::rc::Rc;

use tokio::time::Instant;
use tracing::info;

use super::{
    breaker::{Breaker, Subject},
    keyring::Key,
    schedule::{Pauses, RequestSlot, pauses::log_paused},
};
use crate::{
    model::{
        channel::AccountChannel,
        pause::{Accounts, Cause, Pause, Scope},
        text::Text,
    },
    singapay::{Fault, Token},
};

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

impl SentRequest<'_> {
    pub async fn pause_or_resume(&self, fault: Option<&Fault>, breaker: &Breaker, pauses: &Pauses) {
        // These are about one transaction, and come from a gateway that works.
        let fault = fault.filter(|fault| match fault {
            Fault::NotFound(_) | Fault::Rejected(_) | Fault::Unexpected(_) => false,
            Fault::NoRoute(_) => !self.channel.kind.has_two_routes(),
            _ => true,
        });
        if let Some(fault) = fault {
            if let Some((cause, scope)) = self.pause_for(fault, breaker) {
                pauses.begin(cause, scope, fault).await;
            }
        } else {
            breaker.succeeded(self.channel, self.sent);
            if self.key.accepted(self.token, self.channel) {
                let scope = accounts_of(self.key).to_string();
                info!(event = "resumed", cause = %Cause::TokenRefused, scope);
            }
        }
        if self.slot.probe && self.replied {
            pauses.lift(self.channel, self.slot, fault).await;
        }
    }

    fn pause_for(&self, fault: &Fault, breaker: &Breaker) -> Option<(Cause, Scope)> {
        let &Self { channel, subject, sent, key, token, .. } = self;
        let if_widespread =
            |cause| breaker.failed(channel, subject, sent).then(|| (cause, channel.into()));
        match fault {
            Fault::RateLimited(_) => Some((Cause::RateLimited, Scope::EVERYTHING)),
            Fault::Unreachable(_) => Some((Cause::Unreachable, Scope::EVERYTHING)),
            Fault::IpNotAllowed(_) => Some((Cause::IpNotAllowed, accounts_of(key))),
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
                    let (scope, detail) = (accounts_of(key), Text::new(fault.to_string()));
                    log_paused("paused", &Pause { cause: Cause::TokenRefused, scope, detail });
                }
                None
            }
            _ => if_widespread(Cause::Outage),
        }
    }
}

/// Without a token nothing can be asked, so any fault pauses all of the credential's accounts.
pub fn pause_for_token(key: &Key, fault: &Fault) -> (Cause, Scope) {
    match fault {
        Fault::RateLimited(_) => (Cause::RateLimited, Scope::EVERYTHING),
        Fault::Unreachable(_) => (Cause::Unreachable, Scope::EVERYTHING),
        Fault::IpNotAllowed(_) => (Cause::IpNotAllowed, accounts_of(key)),
        Fault::Unavailable(_) | Fault::Unexpected(_) => (Cause::Outage, accounts_of(key)),
        _ => (Cause::CredentialsRefused, accounts_of(key)),
    }
}

fn accounts_of(key: &Key) -> Scope {
    key.credential().accounts.clone().into()
}
