//! The tokens of this process: one for each credential, fetched one at a time.

use std::{cell::RefCell, collections::HashSet, rc::Rc, time::Duration};

use tokio::time::Instant;

use crate::{
    config::Credential,
    model::{
        channel::AccountChannel,
        pause::{Accounts, Cause},
        schedule::backoff,
        transaction::AccountId,
    },
    singapay::{Fault, Token},
};

const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A token that served this long was not refused for being new.
const SERVED_WELL: Duration = Duration::from_secs(30);
/// While renewal must wait, this many refusals in a row show that the token is at fault, and not
/// one request.
const REFUSALS_TO_HOLD: u8 = 3;

pub struct Keyring(Vec<Key>);

pub struct Key {
    credential: RefCell<Rc<Credential>>,
    state: RefCell<State>,
}

struct State {
    token: Option<Held>,
    renewing: bool,
    /// Why the last renewal failed, if it did, and when.
    failure: Option<(Fault, Instant)>,
    /// Nothing is sent with this credential before then.
    held_until: Instant,
    /// A refused token is not replaced before then.
    replace_after: Instant,
    replacements: u32,
    paused: bool,
    /// Channels that have had nothing but refusals since they got a token replaced.
    suspects: HashSet<AccountChannel>,
}

struct Held {
    token: Rc<Token>,
    since: Instant,
    used: bool,
    accepted_at: Option<Instant>,
    refusals: u8,
}

impl Held {
    /// A reply to a token that has since been replaced says nothing about this one.
    fn is(&self, token: &Rc<Token>) -> bool {
        Rc::ptr_eq(&self.token, token)
    }
}

pub enum Access {
    Token(Rc<Token>),
    /// The caller must fetch a token and then call `renewed`.
    Renew,
    Wait,
}

/// Lets another caller fetch the token, should this one be dropped on its way.
pub struct Renewal<'a>(pub &'a Key);

impl Drop for Renewal<'_> {
    fn drop(&mut self) {
        self.0.state.borrow_mut().renewing = false;
    }
}

impl Keyring {
    /// The merchant-wide credential comes first.
    pub fn new(credentials: &[Credential]) -> Self {
        let now = Instant::now();
        let state = || State {
            token: None,
            renewing: false,
            failure: None,
            held_until: now,
            replace_after: now,
            replacements: 0,
            paused: false,
            suspects: HashSet::new(),
        };
        Self(
            credentials
                .iter()
                .map(|credential| Key {
                    credential: Rc::new(credential.clone()).into(),
                    state: RefCell::new(state()),
                })
                .collect(),
        )
    }

    pub fn key(&self, account: &AccountId) -> &Key {
        self.0.iter().find(|key| key.credential().accounts.contains(account)).unwrap_or(&self.0[0])
    }

    /// `index` is the credential's place in the settings, and `token` is the new one's.
    pub fn replace(&self, index: usize, credential: Credential, token: Token) {
        let key = &self.0[index];
        key.credential.replace(Rc::new(credential));
        key.renewed(Ok(token));
        key.state.borrow_mut().held_until = Instant::now();
    }

    pub fn merchant_wide(&self) -> &Key {
        &self.0[0]
    }

    /// The accounts that could be asked about now, if there are any.
    pub fn usable(&self) -> Option<Accounts> {
        Some(self.accounts(Key::is_usable)).filter(|it| *it != Accounts::Only(Vec::new()))
    }

    pub fn unpaused(&self) -> Accounts {
        self.accounts(|key| !key.state.borrow().paused)
    }

    /// How many credentials are paused.
    pub fn paused(&self) -> usize {
        self.0.iter().filter(|key| key.state.borrow().paused).count()
    }

    pub fn pause(&self) -> Option<Cause> {
        (self.paused() > 0).then_some(Cause::TokenRefused)
    }

    fn accounts(&self, is_wanted: impl Fn(&Key) -> bool) -> Accounts {
        let listed = |wanted: bool| {
            let keys = self.0.iter().filter(|key| is_wanted(key) == wanted);
            keys.flat_map(|key| match &key.credential().accounts {
                Accounts::Only(accounts) => accounts.clone(),
                Accounts::AllBut(_) => Vec::new(),
            })
            .collect()
        };
        match is_wanted(&self.0[0]) {
            true => Accounts::AllBut(listed(false)),
            false => Accounts::Only(listed(true)),
        }
    }
}

impl Key {
    pub fn credential(&self) -> Rc<Credential> {
        self.credential.borrow().clone()
    }

    fn is_usable(&self) -> bool {
        let state = self.state.borrow();
        !state.renewing && state.held_until <= Instant::now()
    }

    pub fn access(&self) -> Access {
        if !self.is_usable() {
            return Access::Wait;
        }
        let state = &mut *self.state.borrow_mut();
        // Renewed with a tenth of its life left, but always tried once, or a short life and a
        // slow rate would spend the whole budget on tokens.
        match state
            .token
            .as_mut()
            .filter(|held| !held.used || held.since.elapsed() < held.token.lifetime / 10 * 9)
        {
            Some(held) => {
                held.used = true;
                Access::Token(held.token.clone())
            }
            None => {
                state.renewing = true;
                Access::Renew
            }
        }
    }

    pub fn renewed(&self, token: Result<Token, Fault>) {
        let state = &mut *self.state.borrow_mut();
        state.renewing = false;
        state.failure = token.as_ref().err().map(|fault| (fault.clone(), Instant::now()));
        state.token = token.ok().map(|token| Held {
            token: Rc::new(token),
            since: Instant::now(),
            used: false,
            accepted_at: None,
            refusals: 0,
        });
        if state.token.is_none() {
            // Long enough for the slots already claimed to pass.
            state.held_until = Instant::now() + Duration::from_millis(500);
        }
    }

    /// Why no token could be had, if one was asked for since `then`.
    pub fn failure_since(&self, then: Instant) -> Option<Fault> {
        self.state.borrow().failure.clone().filter(|(_, at)| *at >= then).map(|(fault, _)| fault)
    }

    pub fn is_held_for(&self, span: Duration) -> bool {
        self.state.borrow().held_until > Instant::now() + span
    }

    /// Returns whether this ends a pause.
    pub fn accepted(&self, token: &Rc<Token>, channel: &AccountChannel) -> bool {
        let state = &mut *self.state.borrow_mut();
        state.suspects.remove(channel);
        let Some(held) = state.token.as_mut().filter(|held| held.is(token)) else {
            return false;
        };
        (held.refusals, held.accepted_at) = (0, Some(Instant::now()));
        std::mem::take(&mut state.paused)
    }

    /// Whether a refusal is the channel's own: a new token did not help it, and others accept that
    /// token.
    pub fn works_elsewhere(&self, token: &Rc<Token>, channel: &AccountChannel) -> bool {
        let state = self.state.borrow();
        let held = state.token.as_ref().filter(|held| held.is(token));
        state.suspects.contains(channel)
            && held.and_then(|held| held.accepted_at).is_some_and(|at| at.elapsed() < LONGEST_WAIT)
    }

    /// Returns whether this begins a pause. Where replicas revoke each other's tokens, the one
    /// whose token served well replaces it at once and the others wait longer and longer, so one
    /// of them keeps working.
    pub fn refused(&self, token: &Rc<Token>, channel: &AccountChannel) -> bool {
        let (state, now) = (&mut *self.state.borrow_mut(), Instant::now());
        let Some(held) = state.token.as_mut().filter(|held| held.is(token)) else {
            return false;
        };
        if held.refusals == 0 && !state.paused && held.since.elapsed() >= SERVED_WELL {
            (state.replacements, state.replace_after) = (0, now);
        }
        held.refusals = held.refusals.saturating_add(1);
        let must_wait = now < state.replace_after;
        if must_wait && held.refusals < REFUSALS_TO_HOLD {
            return false;
        }
        state.token = None;
        state.suspects.insert(channel.clone());
        state.held_until = state.replace_after.max(now);
        state.replace_after = state.held_until + backoff(state.replacements, LONGEST_WAIT);
        state.replacements += 1;
        must_wait && !std::mem::replace(&mut state.paused, true)
    }
}
