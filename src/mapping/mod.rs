//! Tests a source's mapping before an invoice's `expired` is written, on our copy of Singapay's
//! lists. Each replica does so for itself: once the copy has what it needs, that costs no request.

mod check;
mod remote_samples;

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
    check::{MappingCheck, Tried},
    remote_samples::RemoteSamples,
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
        mapping::{self, MappingStatus, SampleResult, SampleRow},
        status::Status,
        transaction::{AccountId, Transaction},
    },
    observe::Metrics,
    source::Table,
    transactions::write_backs,
};

const SECOND: Duration = Duration::from_secs(1);

pub struct MappingChecker {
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
    status: MappingStatus,
    /// Unless it is confirmed, it is tested again from then on.
    stale_at: Instant,
    /// Those with an invoice that has expired.
    accounts: BTreeSet<AccountId>,
    /// A write has been held for it.
    is_awaited: bool,
    has_warned: bool,
    remote_samples: RemoteSamples,
}

/// Whether a test may wait for requests of its own.
#[derive(Clone, Copy, PartialEq)]
enum Asking {
    Yes,
    No,
}

impl MappingChecker {
    /// What is known for a row that is about to be brought into line. If that is `Unread`, its
    /// write is made due again once more is.
    pub fn status_for(&self, row: &Transaction) -> MappingStatus {
        let key = self.key(row).filter(|_| row.status == Status::Expired);
        key.map_or(MappingStatus::Untested, |key| self.ask(key, row))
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
        let waiting = self.keys(|proof| proof.status == MappingStatus::Unread);
        for key in &waiting {
            self.test(*key, Asking::Yes).await?;
        }
        Ok(!waiting.is_empty())
    }

    fn key(&self, row: &Transaction) -> Option<(usize, Kind)> {
        let source = &row.source_link.as_ref()?.source;
        let is_its = |table: &Table| table.name == *source && table.expiry_needs_proof(row);
        Some((self.tables.iter().position(is_its)?, row.terms.kind))
    }

    fn keys(&self, is_wanted: impl Fn(&Proof) -> bool) -> Vec<(usize, Kind)> {
        self.proofs.borrow().iter().filter(|(_, it)| is_wanted(it)).map(|(key, _)| *key).collect()
    }

    fn ask(&self, key: (usize, Kind), row: &Transaction) -> MappingStatus {
        let (mut proofs, now) = (self.proofs.borrow_mut(), Instant::now());
        let proof = proofs.entry(key).or_insert_with(|| Proof {
            status: MappingStatus::Unread,
            stale_at: now,
            accounts: BTreeSet::new(),
            is_awaited: false,
            has_warned: false,
            remote_samples: RemoteSamples::default(),
        });
        let is_new = proof.accounts.insert(row.terms.account_or(&self.default_account));
        if proof.status == MappingStatus::Untested && (is_new || proof.stale_at <= now) {
            (proof.status, proof.stale_at) = (MappingStatus::Unread, now);
        }
        let holds = matches!(proof.status, MappingStatus::Unread | MappingStatus::Contradicted(_));
        proof.is_awaited |= holds && row.status == Status::Expired;
        proof.status
    }

    /// Fails only in an outage.
    async fn test(&self, key: (usize, Kind), asking: Asking) -> sqlx::Result<()> {
        let (table, kind, began) = (&self.tables[key.0], key.1, Instant::now());
        let accounts = self.proofs.borrow().get(&key).map(|proof| proof.accounts.clone());
        let accounts = accounts.unwrap_or_default();
        let check =
            MappingCheck { table, kind, accounts: &accounts, default: &self.default_account };
        let Tried { rows: mut tried, mut wants_more, remote_samples } =
            match self.db.pool.run(async |conn| check.run(conn).await).await {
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
            self.ask_about(key, &remote_samples).await?;
        }
        if let Some(proof) = self.proofs.borrow_mut().get_mut(&key) {
            let (found, is_open) = proof.remote_samples.findings(&remote_samples);
            tried.extend(found);
            wants_more |= is_open;
        }
        let findings = Vec::from_iter(tried.iter().map(|(_, finding)| finding.clone()));
        let status = match mapping::judge(&findings, table.converts_times()) {
            status if findings.iter().any(SampleResult::is_proof) || !wants_more => status,
            _ => MappingStatus::Unread,
        };
        if self.note(key, status, &tried, took) {
            // A write that saw the old standing has committed by now, or is tried again in time.
            let release = async |conn: &mut _| write_backs::release_held(conn, &table.name).await;
            self.db.pool.run(release).await?;
        }
        Ok(())
    }

    async fn ask_about(&self, key: (usize, Kind), rows: &[SampleRow]) -> sqlx::Result<()> {
        let next = || self.proofs.borrow().get(&key).and_then(|it| it.remote_samples.next(rows));
        while let Some(row) = next() {
            let account = row.terms.account_or(&self.default_account);
            let channel = AccountChannel { kind: key.1, account };
            let Some(result) = remote_samples::ask(&self.requests, &channel, row).await? else {
                break;
            };
            self.proofs
                .borrow_mut()
                .entry(key)
                .and_modify(|it| it.remote_samples.note(row, result));
        }
        Ok(())
    }

    /// Returns whether the writes that were held should be looked at again.
    fn note(
        &self,
        key: (usize, Kind),
        status: MappingStatus,
        tried: &[(SampleRow, SampleResult)],
        took: Duration,
    ) -> bool {
        let (source, kind) = (&self.tables[key.0].name, <&str>::from(key.1));
        let mut proofs = self.proofs.borrow_mut();
        let Some(proof) = proofs.get_mut(&key) else { return false };
        let least = if status == MappingStatus::Unread { SECOND } else { SECOND * 60 };
        proof.stale_at = Instant::now() + least.max(took * 20);
        let is_news = std::mem::replace(&mut proof.status, status) != status;
        match status {
            MappingStatus::Contradicted(why) if !proof.has_warned => {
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
            MappingStatus::Confirmed | MappingStatus::Untested if proof.has_warned => {
                info!(event = "mapping_cleared", source, kind);
                proof.has_warned = false;
            }
            _ => {}
        }
        let releases =
            is_news && status != MappingStatus::Unread && std::mem::take(&mut proof.is_awaited);
        self.metrics.set_contradicted(proofs.values().filter(|it| it.has_warned).count());
        releases
    }
}

impl Proof {
    /// One that is untested waits to be asked for again.
    fn is_due(&self) -> bool {
        matches!(self.status, MappingStatus::Unread | MappingStatus::Contradicted(_))
            && self.stale_at <= Instant::now()
    }
}
