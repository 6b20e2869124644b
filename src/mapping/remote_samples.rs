//! Asks Singapay about paid rows that our copy cannot answer for, as when they are on accounts
//! whose lists nothing else has needed.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use crate::{
    gateway::SpareRequests,
    model::{
        channel::AccountChannel,
        mapping::{SampleResult, SampleRow},
    },
    singapay::{Fault, look_up, read_page},
};

const TRIES: u8 = 3;
const APART: Duration = Duration::from_secs(20);

/// What came of each, by the row's key. It is asked about once.
#[derive(Default)]
pub struct RemoteSamples(BTreeMap<String, Asked>);

enum Asked {
    /// `None` if Singapay would not say.
    Done(Option<SampleResult>),
    Failed {
        tries: u8,
        at: Instant,
    },
}

impl RemoteSamples {
    /// The findings so far, and whether any row is still to be asked about.
    pub fn findings(&mut self, rows: &[SampleRow]) -> (Vec<(SampleRow, SampleResult)>, bool) {
        self.0.retain(|key, _| rows.iter().any(|row| row.key == *key));
        let (mut found, mut is_open) = (Vec::new(), false);
        for row in rows {
            match self.0.get(&row.key) {
                Some(Asked::Done(finding)) => {
                    found.extend(finding.clone().map(|it| (row.clone(), it)))
                }
                _ => is_open = true,
            }
        }
        (found, is_open)
    }

    /// The next to ask about, unless one has been proof enough.
    pub fn next<'a>(&self, rows: &'a [SampleRow]) -> Option<&'a SampleRow> {
        let is_proof = |asked: &Asked| matches!(asked, Asked::Done(Some(it)) if it.is_proof());
        let due = rows.iter().find(|row| match self.0.get(&row.key) {
            None => true,
            Some(Asked::Failed { at, .. }) => at.elapsed() >= APART,
            Some(Asked::Done(_)) => false,
        });
        due.filter(|_| !self.0.values().any(is_proof))
    }

    pub fn note(&mut self, row: &SampleRow, result: Result<Option<SampleResult>, Fault>) {
        let tries = match self.0.get(&row.key) {
            Some(Asked::Failed { tries, .. }) => tries + 1,
            _ => 1,
        };
        let asked = match result {
            Err(fault) if fault.may_pass() && tries < TRIES => {
                Asked::Failed { tries, at: Instant::now() }
            }
            result => Asked::Done(result.unwrap_or_default()),
        };
        self.0.insert(row.key.clone(), asked);
    }
}

/// `None` if the daemon is stopping.
pub async fn ask(
    requests: &SpareRequests,
    channel: &AccountChannel,
    row: &SampleRow,
) -> sqlx::Result<Option<Result<Option<SampleResult>, Fault>>> {
    let mut cut_short = None;
    let found = look_up(channel, vec![row.clone()], async |request, page| {
        match requests
            .send(channel, None, request, |reply| read_page(reply, channel.kind, page))
            .await
        {
            Ok(Some(result)) => Some(result),
            other => {
                cut_short = Some(other.map(|_| None));
                None
            }
        }
    });
    let found = found.await.map(|mut found| found.pop().map(|(_, finding)| finding));
    cut_short.unwrap_or(Ok(Some(found)))
}
