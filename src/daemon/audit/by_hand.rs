//! The `audit` command's run, which needs no daemon.

use std::{rc::Rc, sync::Arc, time::Duration};

use anyhow::bail;
use tokio_util::sync::CancellationToken;

use super::{Auditor, Progress};
use crate::{
    config::{Settings, Source},
    daemon::{
        gateway::{Gateway, SpareRequests},
        postgres::Postgres,
        signals::rest,
        startup,
    },
    domain::audit::{Days, Report},
    observe::Metrics,
    store::{self, Connector, LONGEST_WAIT, within},
};

pub async fn by_hand(
    settings: &Settings,
    days: Days,
    rereads: bool,
    progress: Progress,
    stop: &CancellationToken,
) -> anyhow::Result<Report> {
    let singapay = settings.singapay.clone()?;
    let connector = Rc::new(Connector::new(&settings.database));
    let verified = within(LONGEST_WAIT, async {
        let sources = Vec::from_iter(settings.sources.iter().map(Source::read_only));
        startup::verify(&mut store::connect(&connector).await?, &sources).await
    });
    let tables = verified.await?.into();

    let (db, metrics) = (Postgres::new(&connector), Arc::new(Metrics::new(&settings.rate_limit)?));
    let gateway = Rc::new(Gateway::new(settings, &singapay, &db, &metrics, stop)?);
    let requests = SpareRequests::new(settings, &singapay, &db, gateway);
    let auditor = Auditor { progress, ..Auditor::new(settings, &db, requests, tables, stop) };
    loop {
        if let Some(report) =
            auditor.in_turn(async |turn| Ok(auditor.audit(turn, days, rereads).await?)).await?
        {
            return Ok(report);
        }
        auditor.progress.set("waiting for another audit to end");
        if !rest(stop, Duration::from_millis(500)).await {
            bail!("the audit was stopped while it waited for another to end");
        }
    }
}
