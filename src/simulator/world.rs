//! What the simulator knows and has seen.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::Instant,
};

use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;

use super::{
    routes::Route,
    scenario::{
        Call, Credential, Fault, Gateway, Kind, Payment, Reply, Scenario, Step, Transaction,
    },
};

const REQUESTS_KEPT: usize = 200_000;

pub struct World {
    pub credentials: Vec<Credential>,
    pub gateway: Gateway,
    faults: Vec<Fault>,
    pub transactions: HashMap<(Kind, String), Scripted>,
    pub payments: BTreeMap<(Kind, u64), Payment>,
    /// What each VA was first named, by its number.
    va_names: HashMap<String, String>,
    otherwise: Option<Step>,
    pub tokens: HashMap<String, Issued>,
    pub requests: VecDeque<Seen>,
}

pub struct Scripted {
    pub transaction: Transaction,
    asked: usize,
}

pub struct Issued {
    pub client_id: String,
    pub expires: Instant,
}

/// One request, for `GET /simulator/requests`.
#[derive(Clone, Serialize)]
pub struct Seen {
    /// Unix microseconds.
    pub at: i64,
    #[serde(flatten)]
    pub route: Route,
    pub target: String,
}

impl Scripted {
    pub fn next(&self) -> Reply {
        let script = &self.transaction.script;
        let mut reply =
            script.get(self.asked).or(script.last()).map(Step::reply).unwrap_or_default();
        let Transaction { amount, merchant_reference, processed_at, .. } = &self.transaction;
        reply.amount.get_or_insert(*amount);
        reply.merchant_reference = reply.merchant_reference.or(merchant_reference.clone());
        reply.account_number = reply.account_number.or(self.transaction.account_number.clone());
        reply.processed_at = reply.processed_at.or(*processed_at);
        reply
    }
}

impl World {
    pub fn new() -> Self {
        let credential = Credential {
            client_id: "sim-client".into(),
            client_secret: "sim-secret".into(),
            api_key: "sim-key".into(),
            accounts: Vec::new(),
        };
        Self {
            credentials: vec![credential],
            gateway: Gateway::default(),
            faults: Vec::new(),
            transactions: HashMap::new(),
            payments: BTreeMap::new(),
            va_names: HashMap::new(),
            otherwise: None,
            tokens: HashMap::new(),
            requests: VecDeque::new(),
        }
    }

    pub fn learn(&mut self, scenario: Scenario) {
        fn replace<T>(old: &mut T, new: Option<T>) {
            if let Some(new) = new {
                *old = new;
            }
        }
        replace(&mut self.credentials, scenario.credentials);
        replace(&mut self.gateway, scenario.gateway);
        replace(&mut self.faults, scenario.faults);
        replace(&mut self.otherwise, scenario.otherwise.map(Some));
        for transaction in scenario.transactions {
            self.transactions.insert(
                (transaction.kind, transaction.reference.clone()),
                Scripted { transaction, asked: 0 },
            );
        }
        for payment in scenario.payments {
            if let (Kind::VaNumber, Some(name)) = (payment.kind, &payment.merchant_reference) {
                self.va_names.entry(payment.reference.clone()).or_insert_with(|| name.clone());
            }
            self.payments.insert((payment.kind, payment.id), payment);
        }
        if scenario.revoke_tokens {
            self.tokens.clear();
        }
    }

    /// A name belongs to the VA, and every payment repeats it. One that gives another name stands
    /// for a VA that was made anew under the same number.
    pub fn name_on<'a>(&'a self, payment: &'a Payment) -> Option<&'a String> {
        payment.merchant_reference.as_ref().or_else(|| self.va_names.get(&payment.reference))
    }

    pub fn now(&self) -> DateTime<Utc> {
        Utc::now() + TimeDelta::hours(self.gateway.clock_offset_hours.into())
    }

    pub fn note(&mut self, route: &Route, target: String) {
        if self.requests.len() == REQUESTS_KEPT {
            self.requests.pop_front();
        }
        self.requests.push_back(Seen {
            at: Utc::now().timestamp_micros(),
            route: route.clone(),
            target,
        });
    }

    pub fn fault(&mut self, route: &Route) -> Option<Reply> {
        let fault = self.faults.iter_mut().find(|fault| {
            fault.times != Some(0)
                && fault.call.is_none_or(|call| call == route.call)
                && fault.kind.is_none_or(|kind| Some(kind) == route.kind)
                && fault.page.is_none_or(|page| Some(page) == route.page)
                && fault.account.as_ref().is_none_or(|account| *account == route.account)
        })?;
        fault.times = fault.times.map(|times| times - 1);
        Some(fault.reply.reply())
    }

    /// The next step of the script of the transaction that is asked about, if there is one.
    pub fn play(&mut self, route: &Route) -> Option<Reply> {
        let kind = route.kind.filter(|_| route.call == Call::Inquiry)?;
        match self.transactions.get_mut(&(kind, route.reference.clone())) {
            Some(scripted)
                if scripted
                    .transaction
                    .account
                    .as_ref()
                    .is_none_or(|account| *account == route.account) =>
            {
                let reply = scripted.next();
                scripted.asked += 1;
                Some(reply)
            }
            Some(_) => None,
            None => self.listed_va(route).or(self.otherwise.as_ref().map(Step::reply)),
        }
    }

    /// An entry of the VA list can be asked about by its id.
    fn listed_va(&self, route: &Route) -> Option<Reply> {
        let id = route
            .reference
            .strip_prefix("VA")
            .filter(|id| id.len() == 10 && route.kind == Some(Kind::Va))?;
        let payment = self.payments.get(&(Kind::VaNumber, id.parse().ok()?))?;
        payment.account.as_ref().is_none_or(|account| *account == route.account).then(|| Reply {
            status: Some(payment.status.clone()),
            amount: Some(payment.amount),
            processed_at: Some(payment.processed_at),
            ..Reply::default()
        })
    }
}
