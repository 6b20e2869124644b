//! Starting and stopping. Each folder below is one job, and `jobs` hands each what it uses. All of
//! them share one thread.

mod callback;
mod chores;
mod dispatch;
mod gateway;
mod inquiry;
mod jobs;
mod lists;
mod postgres;
mod progress;
mod schedule;
mod settle;
mod signals;
mod sources;
mod startup;
mod summary;
mod systemd;
mod watch;

use std::{rc::Rc, sync::Arc, time::Duration};

use anyhow::{Context as _, bail};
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
    postgres::Postgres,
    schedule::InFlightLimit,
};
pub use self::{settle::change, startup::Mode};
use crate::{
    config::Settings,
    observe::{self, Health, Metrics, repeats},
    singapay::Client,
    store::{Connector, LONGEST_WAIT, clock, reports},
};

type Loops = JoinSet<anyhow::Result<()>>;

/// Runs until `stop`. Must be called inside a `LocalSet`.
pub async fn run(settings: Settings, mode: Mode, stop: CancellationToken) -> anyhow::Result<()> {
    let singapay = settings.singapay.clone()?;
    let callback = settings.callback.clone()?.map(callback::Endpoint::new).transpose()?;
    let client = Client::new(&singapay)?;
    let (health, metrics) =
        (Arc::new(Health::default()), Arc::new(Metrics::new(&settings.rate_limit)?));
    if let Some(address) = settings.listen.filter(|_| mode == Mode::Forever) {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address} (http.listen)"))?;
        info!(event = "listening", address = %listener.local_addr()?);
        tokio::spawn(observe::serve(listener, health.clone(), metrics.clone()));
    }

    let connector = Rc::new(Connector::new(&settings.database));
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
        db: Postgres::new(&connector),
        connector,
        in_flight: Rc::new(InFlightLimit::new(singapay.max_in_flight)),
        health,
        metrics,
        stop,
    };
    let (jobs, batches, inbox) = jobs::build(&prepared, client, callback);
    let storing = spawn_local(Rc::new(batches).run(inbox));
    let mut loops = Loops::new();
    match mode {
        Mode::Once => drop(loops.spawn_local(once(jobs, prepared.db.clone()))),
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
    loops.spawn_local(dispatch.run().map(Ok));
    loops.spawn_local(matcher.run().map(Ok));
    loops.spawn_local(chores.run().map(Ok));
    loops.spawn_local(summary.run(settings.listen.is_some()).map(Ok));
    if !tables.is_empty() {
        loops.spawn_local(sources.run().map(Ok));
        loops.spawn_local(write_backs.run().map(Ok));
    }
    if let Some(callbacks) = callbacks {
        loops.spawn_local(Rc::new(callbacks).run().map(Ok));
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
}

/// Answers in hand wait out an outage, but the next run must not find this one still waiting.
async fn once(jobs: Jobs, db: Postgres) -> anyhow::Result<()> {
    let outages = jobs.outages.clone();
    tokio::select! {
        result = do_what_is_due(jobs, db) => result,
        outage = outages.longer_than(LONGEST_WAIT) => Err(outage.into()),
    }
}

async fn do_what_is_due(mut jobs: Jobs, db: Postgres) -> anyhow::Result<()> {
    jobs.clock.run_once().await?;
    jobs.sources.read_once().await?;
    jobs.write_backs.run_once().await?;
    // Matching finds what must be read, and reading finds what must be matched.
    let due_by = db.queue.run(clock::now).await?;
    jobs.matcher.drain().await?;
    loop {
        jobs.dispatch.run_once(due_by).await?;
        if !jobs.matcher.drain().await? {
            break;
        }
    }
    if let Some(callbacks) = &jobs.callbacks {
        callbacks.run_once().await?;
    }
    jobs.chores.run_once().await?;

    let overview = db.pool.run(reports::overview).await?;
    let paused = overview.pauses.first().map(|active| active.pause.cause);
    match paused.or(jobs.dispatch.keyring.pause()).filter(|_| overview.total(|group| group.due) > 0)
    {
        Some(cause) => bail!(
            "some transactions were not checked, because requests are paused ({cause}): {}",
            cause.fix()
        ),
        None => match db.progress.lost_to() {
            Some(error) => bail!("some answers could not be stored ({error})"),
            None => Ok(()),
        },
    }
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
