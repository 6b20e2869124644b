//! The `audit` command's run, which needs no daemon.

use std::{rc::Rc, sync::Arc};

use tokio_util::sync::CancellationToken;

use super::startup;
use crate::{
    audit::{
        Auditor, Progress,
        rules::{Days, Report},
    },
    config::{Settings, Source},
    db::{self, Connector, LONGEST_WAIT, within},
    gateway::{Gateway, SpareRequests},
    job::postgres::Postgres,
    observe::Metrics,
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
        startup::verify(&mut db::connect(&connector).await?, &sources).await
    });
    let tables = verified.await?.into();

    let (db, metrics) = (Postgres::new(&connector), Arc::new(Metrics::new(&settings.rate_limit)?));
    let gateway = Rc::new(Gateway::new(settings, &singapay, &db, &metrics, stop)?);
    let requests = SpareRequests::new(settings, &singapay, &db, gateway);
    Auditor::new(settings, &db, requests, tables, stop).by_hand(days, rereads, progress).await
}
