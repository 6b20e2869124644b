//! Tests a source's mapping before an invoice's `expired` is written, on our copy of Singapay's
//! lists. Each replica does so for itself: once the copy has what it needs, that costs no request.

mod elsewhere;
mod trial;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use self::{
    elsewhere::Elsewhere,
    trial::{Trial, Tried},
};
use crate::{
    gateway::SpareRequests,
    job::{
        postgres::Postgres,
        signals::{Wakeup, rest},
    },
    model::{
        channel::AccountChannel,
        kind::Kind,
        proof::{self, Finding, SampleRow, Standing},
        status::Status,
        transaction::{AccountId, Transaction},
    },
    observe::Metrics,
    source::Table,
    transactions::write_backs,
};

const SECOND: Duration = Duration::from_secs(1);

pub struct Prover {
    pub db: Postgres,
    pub requests: SpareRequests,
    pub tables: Rc<[Table]>,
    pub default_account: AccountId,
    pub dispatcher: Wakeup,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
    /// By the index of the source.
    pub proofs: RefCell<BTreeMap<(usize, Kind), Proof>>,
}

pub struct Proof {
    standing: Standing,
    /// Unless it is confirmed, it is tested again from then on.
    stale_at: Instant,
    /// Those with an invoice that has expired.
    accounts: BTreeSet<AccountId>,
    /// A write has been held for it.
    is_awaited: bool,
    has_warned: bool,
    elsewhere: Elsewhere,
}

/// Whether a test may wait for requests of its own.
#[derive(Clone, Copy, PartialEq)]
enum Asking {
    Yes,
    No,
}

impl Prover {
    /// What is known for a row that is about to be brought into line. If that is `Unread`, its
    /// write is made due again once more is.
    pub fn standing_for(&self, row: &Transaction) -> Standing {
        let key = self.key(row).filter(|_| row.status == Status::Expired);
        key.map_or(Standing::Untested, |key| self.ask(key, row))
    }

    pub async fn prepare_for(&self, row: &Transaction) -> sqlx::Result<()> {
        let Some(key) = self.key(row) else { return Ok(()) };
        self.ask(key, row);
        let is_stale = self.proofs.borrow().get(&key).is_some_and(Proof::is_due);
        if is_stale { self.test(key, Asking::No).await } else { Ok(()) }
    }

    pub async fn run(self: Rc<Self>) {
        while rest(&self.stop, SECOND).await {
            for key in self.keys(Proof::is_due) {
                if let Err(error) = self.test(key, Asking::Yes).await {
                    self.db.complain("testing a mapping", &error);
                }
            }
        }
    }

    /// Tests what waits for a reading, and returns whether anything did.
    pub async fn run_once(&self) -> sqlx::Result<bool> {
        let waiting = self.keys(|proof| proof.standing == Standing::Unread);
        for key in &waiting {
            self.test(*key, Asking::Yes).await?;
        }
        Ok(!waiting.is_empty())
    }

    fn key(&self, row: &Transaction) -> Option<(usize, Kind)> {
        let source = &row.source_row.as_ref()?.source;
        let is_its = |table: &Table| table.name == *source && table.expiry_needs_proof(row);
        Some((self.tables.iter().position(is_its)?, row.terms.kind))
    }

    fn keys(&self, is_wanted: impl Fn(&Proof) -> bool) -> Vec<(usize, Kind)> {
        self.proofs.borrow().iter().filter(|(_, it)| is_wanted(it)).map(|(key, _)| *key).collect()
    }

    fn ask(&self, key: (usize, Kind), row: &Transaction) -> Standing {
        let (mut proofs, now) = (self.proofs.borrow_mut(), Instant::now());
        let proof = proofs.entry(key).or_insert_with(|| Proof {
            standing: Standing::Unread,
            stale_at: now,
            accounts: BTreeSet::new(),
            is_awaited: false,
            has_warned: false,
            elsewhere: Elsewhere::default(),
        });
        let is_new = proof.accounts.insert(row.terms.account_or(&self.default_account));
        if proof.standing == Standing::Untested && (is_new || proof.stale_at <= now) {
            (proof.standing, proof.stale_at) = (Standing::Unread, now);
        }
        let holds = matches!(proof.standing, Standing::Unread | Standing::Contradicted(_));
        proof.is_awaited |= holds && row.status == Status::Expired;
        proof.standing
    }

    /// Fails only in an outage.
    async fn test(&self, key: (usize, Kind), asking: Asking) -> sqlx::Result<()> {
        let (table, kind, began) = (&self.tables[key.0], key.1, Instant::now());
        let accounts = self.proofs.borrow().get(&key).map(|proof| proof.accounts.clone());
        let accounts = accounts.unwrap_or_default();
        let trial = Trial { table, kind, accounts: &accounts, default: &self.default_account };
        let Tried { rows: mut tried, mut wants_more, elsewhere } =
            match self.db.pool.run(async |conn| trial.run(conn).await).await {
                Ok(tried) => tried,
                Err(error) => {
                    self.db.tolerate("testing a mapping", error)?;
                    Tried { wants_more: true, ..Tried::default() }
                }
            };
        let took = began.elapsed();
        if wants_more {
            self.dispatcher.send();
        } else if asking == Asking::Yes {
            self.ask_about(key, &elsewhere).await?;
        }
        if let Some(proof) = self.proofs.borrow_mut().get_mut(&key) {
            let (found, is_open) = proof.elsewhere.findings(&elsewhere);
            tried.extend(found);
            wants_more |= is_open;
        }
        let findings = Vec::from_iter(tried.iter().map(|(_, finding)| finding.clone()));
        let standing = match proof::judge(&findings, table.converts_times()) {
            standing if findings.iter().any(Finding::is_proof) || !wants_more => standing,
            _ => Standing::Unread,
        };
        if self.note(key, standing, &tried, took) {
            // A write that saw the old standing has committed by now, or is tried again in time.
            let release = async |conn: &mut _| write_backs::release_held(conn, &table.name).await;
            self.db.pool.run(release).await?;
        }
        Ok(())
    }

    async fn ask_about(&self, key: (usize, Kind), rows: &[SampleRow]) -> sqlx::Result<()> {
        let next = || self.proofs.borrow().get(&key).and_then(|it| it.elsewhere.next(rows));
        while let Some(row) = next() {
            let account = row.terms.account_or(&self.default_account);
            let channel = AccountChannel { kind: key.1, account };
            let Some(result) = elsewhere::ask(&self.requests, &channel, row).await? else { break };
            self.proofs.borrow_mut().entry(key).and_modify(|it| it.elsewhere.note(row, result));
        }
        Ok(())
    }

    /// Returns whether the writes that were held should be looked at again.
    fn note(
        &self,
        key: (usize, Kind),
        standing: Standing,
        tried: &[(SampleRow, Finding)],
        took: Duration,
    ) -> bool {
        let (source, kind) = (&self.tables[key.0].name, <&str>::from(key.1));
        let mut proofs = self.proofs.borrow_mut();
        let Some(proof) = proofs.get_mut(&key) else { return false };
        let least = if standing == Standing::Unread { SECOND } else { SECOND * 60 };
        proof.stale_at = Instant::now() + least.max(took * 20);
        let is_news = std::mem::replace(&mut proof.standing, standing) != standing;
        match standing {
            Standing::Contradicted(why) if !proof.has_warned => {
                let rows = tried.iter().map(|(row, finding)| row.with(finding));
                warn!(
                    event = "mapping_contradicted",
                    source,
                    kind,
                    error = %why,
                    rows = Vec::from_iter(rows).join("; "),
                    fix = why.fix(),
                    "no invoice of this kind is written as expired"
                );
                proof.has_warned = true;
            }
            Standing::Confirmed | Standing::Untested if proof.has_warned => {
                info!(event = "mapping_cleared", source, kind);
                proof.has_warned = false;
            }
            _ => {}
        }
        let releases =
            is_news && standing != Standing::Unread && std::mem::take(&mut proof.is_awaited);
        self.metrics.set_contradicted(proofs.values().filter(|it| it.has_warned).count());
        releases
    }
}

impl Proof {
    /// One that is untested waits to be asked for again.
    fn is_due(&self) -> bool {
        matches!(self.standing, Standing::Unread | Standing::Contradicted(_))
            && self.stale_at <= Instant::now()
    }
}
