//! Starting and stopping. `jobs` hands each job what it uses, and all of them share one thread.

pub mod audit_by_hand;
mod chores;
mod jobs;
mod once;
mod reload;
pub mod retention;
mod startup;
mod summary;
mod systemd;
mod watch;

use std::{rc::Rc, sync::Arc, time::Duration};

use anyhow::Context as _;
use futures_util::{FutureExt, future::LocalBoxFuture};
use sd_notify::NotifyState;
use tokio::{
    net::TcpListener,
    task::{JoinSet, spawn_local},
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use self::{
    jobs::{Jobs, Prepared},
    reload::Reloader,
};
pub use self::{reload::Hangups, startup::Mode};
use crate::{
    config::Settings,
    db::Connector,
    delivery::{callback, handler::Handlers},
    gateway::{Gateway, SpareRequests, schedule::InFlightLimit},
    job::postgres::Postgres,
    job::signals,
    observe::{self, Health, Metrics, repeats},
};

type Loops = JoinSet<anyhow::Result<()>>;

/// Runs until `stop`. Must be called inside a `LocalSet`.
pub async fn run(
    settings: Settings,
    mode: Mode,
    hangups: Option<Hangups>,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let singapay = settings.singapay.clone()?;
    let callback = settings.callback.clone()?.map(callback::App::new).transpose()?;
    let handlers = Handlers::of_live(&settings.sources)?;
    let (health, metrics) =
        (Arc::new(Health::default()), Arc::new(Metrics::new(&settings.rate_limit)?));
    let connector = Rc::new(Connector::new(&settings.database));
    let db = Postgres::new(&connector);
    let gateway = Rc::new(Gateway::new(&settings, &singapay, &db, &metrics, &stop)?);
    if let Some(address) = settings.listen.filter(|_| mode == Mode::Forever) {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address} (http.listen)"))?;
        info!(event = "listening", address = %listener.local_addr()?);
        tokio::spawn(observe::serve(listener, health.clone(), metrics.clone()));
    }

    let starting = startup::prepare(&settings, &connector, &health, mode);
    let Some(tables) = stop.run_until_cancelled(starting).await.transpose()? else {
        info!(event = "stopped");
        return Ok(());
    };
    health.set_started();
    info!(
        event = "started",
        version = env!("CARGO_PKG_VERSION"),
        settings = settings.origin,
        gateway = singapay.base_url.as_str(),
        rate_limit = settings.rate_limit.to_string(),
        sources = tables.len(),
        callback = callback.is_some(),
    );
    systemd::tell(NotifyState::Ready);

    let prepared = Prepared {
        settings: &settings,
        singapay: &singapay,
        tables: tables.into(),
        requests: SpareRequests::new(&settings, &singapay, &db, gateway.clone()),
        db,
        gateway,
        connector,
        in_flight: Rc::new(InFlightLimit::new(singapay.max_in_flight)),
        health,
        metrics,
        stop,
    };
    let (jobs, batches, inbox) = jobs::build(&prepared, callback, handlers);
    let storing = spawn_local(Rc::new(batches).run(inbox));
    let mut loops = Loops::new();
    if let Some(hangups) = hangups {
        let Prepared { db, connector, gateway, requests, stop, .. } = &prepared;
        let reloader = Reloader {
            db: db.clone(),
            connector: connector.clone(),
            gateway: gateway.clone(),
            requests: requests.clone(),
            callbacks: jobs.callbacks.clone(),
            sources: settings.sources.clone(),
            singapay: singapay.clone(),
        };
        spawn_local(stop.clone().run_until_cancelled_owned(reloader.run(hangups)));
    }
    match mode {
        Mode::Once => drop(loops.spawn_local(once::run(jobs, prepared.db.clone()))),
        Mode::Forever => start_loops(jobs, &prepared, &mut loops),
    }
    let result = tokio::select! {
        biased;
        () = prepared.stop.cancelled() => Ok(()),
        Some(ended) = loops.join_next() => ended.unwrap_or_else(|panic| Err(panic.into())),
        Err(panic) = storing => Err(panic.into()),
    };
    shut_down(&prepared, loops).await;
    result
}

fn start_loops(jobs: Jobs, prepared: &Prepared, loops: &mut Loops) {
    let Jobs { dispatch, matcher, sources, write_backs, callbacks, chores, summary, .. } = jobs;
    let Prepared { settings, tables, connector, health, stop, .. } = prepared;
    // One that finds that it has nothing to do must not end the daemon.
    let mut keep = |job: LocalBoxFuture<'static, ()>| {
        let stopped = stop.clone().cancelled_owned();
        loops.spawn_local(job.then(|()| stopped).map(Ok));
    };
    keep(dispatch.run().boxed_local());
    keep(matcher.run().boxed_local());
    keep(chores.run().boxed_local());
    keep(summary.run(settings.listen.is_some()).boxed_local());
    if !tables.is_empty() {
        keep(sources.run().boxed_local());
        keep(write_backs.run().boxed_local());
        keep(jobs.webhooks.run().boxed_local());
        keep(jobs.mapping.run().boxed_local());
    }
    if let Some(daily_audit) = jobs.daily_audit {
        keep(daily_audit.run().boxed_local());
    }
    if let Some(callbacks) = callbacks {
        keep(callbacks.run().boxed_local());
    }

    // These have nothing to finish.
    let mut until_stop = |job: LocalBoxFuture<'static, ()>| {
        loops.spawn_local(stop.clone().run_until_cancelled_owned(job).map(|_| Ok(())));
    };
    until_stop(signals::relay(connector.clone(), jobs.wakeups).boxed_local());
    until_stop(jobs.outages.run().boxed_local());
    until_stop(jobs.clock.run().boxed_local());
    until_stop(jobs.stalls.run().boxed_local());
    if let Some(period) = sd_notify::watchdog_enabled() {
        until_stop(systemd::feed_watchdog(health.clone(), period).boxed_local());
    }
    let outdated = watch::until_outdated(prepared.db.clone());
    loops.spawn_local(
        stop.clone().run_until_cancelled_owned(outdated).map(|it| it.unwrap_or(Ok(()))),
    );
}

/// Waits for the answers in flight and stores them. Anything cut off is leased, and comes due
/// again.
async fn shut_down(prepared: &Prepared<'_>, mut loops: Loops) {
    let Prepared { singapay, in_flight, metrics, stop, .. } = prepared;
    stop.cancel();
    systemd::tell(NotifyState::Stopping);
    let finished = timeout(singapay.timeout + Duration::from_secs(1), async {
        while loops.join_next().await.is_some() {}
        in_flight.emptied().await;
    });
    let unstored = finished.await.map_or_else(|_| in_flight.taken(), |()| 0);
    repeats::flush();
    let totals = metrics.totals();
    if unstored > 0 {
        warn!(event = "answers_dropped", count = unstored, "they will be asked for again");
    }
    info!(
        event = "stopped",
        requests = totals.requests,
        errors = totals.errors,
        settled = totals.settled
    );
}
