//! The loops and their shutdown.
//!
//! `dispatch` claims rows and pages and starts a task for each (`inquiry`, `lists`). Those talk to
//! Singapay through `gateway`, and `settle` turns what they learn into changes to rows. Beside them
//! run `sources` for the merchant's tables, `callback` and `chores`. All of it shares one thread.

mod breaker;
mod callback;
mod chores;
mod context;
mod dispatch;
mod gateway;
mod inquiry;
mod keyring;
mod lists;
mod pacer;
mod pauses;
mod settle;
mod sources;
mod startup;

use std::{
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context as _, bail};
use sd_notify::NotifyState;
use tokio::{
    net::TcpListener,
    sync::mpsc,
    task::{JoinSet, spawn_local},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

pub use self::settle::change;
use self::{
    context::Context,
    settle::{
        commit,
        matcher::{self, Matcher},
    },
    sources::{discovery, write_back},
};
use crate::{
    config::Settings,
    observe::{self, Health, Metrics, repeats},
    singapay::Client,
    store::{Db, reports},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Forever,
    /// Do what is due now, then return.
    Once,
}

/// Runs until `stop`. Must be called inside a `LocalSet`.
pub async fn run(settings: Settings, mode: Mode, stop: CancellationToken) -> anyhow::Result<()> {
    let singapay = settings.singapay.clone()?;
    let callback = settings.callback.clone()?.map(callback::Endpoint::new).transpose()?;
    let client = Client::new(&singapay)?;
    let (health, metrics) =
        (Arc::new(Health::default()), Arc::new(Metrics::new(&singapay.rate_limit)?));
    if let Some(address) = settings.listen.filter(|_| mode == Mode::Forever) {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address} (http.listen)"))?;
        info!(event = "listening", address = %listener.local_addr()?);
        tokio::spawn(observe::serve(listener, health.clone(), metrics.clone()));
    }

    let Some(tables) =
        stop.run_until_cancelled(startup::prepare(&settings, &singapay, mode)).await.transpose()?
    else {
        info!(event = "stopped");
        return Ok(());
    };
    let (answers, inbox) = mpsc::unbounded_channel();
    let ctx =
        Rc::new(Context::new(settings, singapay, client, tables, answers, (health, metrics), stop));
    ctx.health.set_ready(true);
    info!(
        event = "started",
        version = env!("CARGO_PKG_VERSION"),
        settings = ctx.settings.origin,
        gateway = ctx.singapay.base_url.as_str(),
        rate_limit = ctx.singapay.rate_limit.to_string(),
        sources = ctx.tables.len(),
        callback = callback.is_some(),
    );
    tell_systemd(NotifyState::Ready);

    let committer = spawn_local(commit::run(ctx.clone(), inbox));
    let mut loops = JoinSet::new();
    match mode {
        Mode::Once => drop(loops.spawn_local(once(ctx.clone(), callback))),
        Mode::Forever => start_loops(&ctx, callback, &mut loops),
    }
    let result = tokio::select! {
        biased;
        () = ctx.stop.cancelled() => Ok(()),
        Some(ended) = loops.join_next() => ended.unwrap_or_else(|panic| Err(panic.into())),
        Err(panic) = committer => Err(panic.into()),
    };
    shut_down(&ctx, loops).await;
    result
}

fn start_loops(
    ctx: &Rc<Context>,
    callback: Option<callback::Endpoint>,
    loops: &mut JoinSet<anyhow::Result<()>>,
) {
    let mut start = |work: std::pin::Pin<Box<dyn Future<Output = ()>>>| {
        loops.spawn_local(async {
            work.await;
            Ok(())
        });
    };
    start(Box::pin(dispatch::run(ctx.clone())));
    start(Box::pin(matcher::run(ctx.clone())));
    start(Box::pin(listen(ctx.clone())));
    start(Box::pin(chores::run(ctx.clone())));
    start(Box::pin(chores::summarize(ctx.clone())));
    for index in 0..ctx.tables.len() {
        start(Box::pin(discovery::run(ctx.clone(), index)));
    }
    if !ctx.tables.is_empty() {
        start(Box::pin(write_back::run(ctx.clone())));
    }
    if let Some(endpoint) = callback {
        start(Box::pin(callback::run(ctx.clone(), endpoint)));
    }
    if ctx.settings.listen.is_some() {
        start(Box::pin(chores::keep_gauges(ctx.clone())));
    }
    if let Some(period) = sd_notify::watchdog_enabled() {
        start(Box::pin(feed_watchdog(ctx.clone(), period)));
    }
}

async fn once(ctx: Rc<Context>, callback: Option<callback::Endpoint>) -> anyhow::Result<()> {
    for table in &ctx.tables {
        discovery::Discovery::new(&ctx, table)
            .read()
            .await
            .with_context(|| format!("cannot read source {:?}", table.name))?;
    }
    write_back::retry_owed(&ctx).await?;
    // Matching finds what must be read, and reading finds what must be matched.
    let (due_by, mut matcher) = (ctx.queue.run(reports::now).await?, Matcher::new(ctx.clone()));
    matcher.drain().await?;
    loop {
        dispatch::run_once(ctx.clone(), due_by).await?;
        if !matcher.drain().await? {
            break;
        }
    }
    if let Some(endpoint) = callback {
        callback::run_once(&ctx, &endpoint).await?;
    }
    chores::run_once(&ctx).await?;

    let overview = ctx.db.run(reports::overview).await?;
    let paused = overview.pauses.first().map(|active| active.pause.cause).or(ctx.keyring.pause());
    match paused.filter(|_| overview.total(|group| group.due) > 0) {
        Some(cause) => bail!(
            "some transactions were not checked, because requests are paused ({cause}): {}",
            cause.fix()
        ),
        None => Ok(()),
    }
}

/// Waits for the answers in flight and stores them. Anything cut off is leased, and comes due
/// again.
async fn shut_down(ctx: &Context, mut loops: JoinSet<anyhow::Result<()>>) {
    ctx.stop.cancel();
    tell_systemd(NotifyState::Stopping);
    let finished = timeout(ctx.singapay.timeout + Duration::from_secs(1), async {
        while loops.join_next().await.is_some() {}
        ctx.in_flight.emptied().await;
    });
    let unstored = finished.await.map_or_else(|_| ctx.in_flight.taken(), |()| 0);
    repeats::flush();
    let totals = ctx.metrics.totals();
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

/// Notifications only make the loops look sooner, so losing them is no cause for alarm.
async fn listen(ctx: Rc<Context>) {
    const EVENTS: &str = "reconciler_events";
    const NUMBERS: &str = "reconciler_numbers";
    let wants_events = matches!(ctx.settings.callback, Ok(Some(_)));
    let channels = &["reconciler_wake", NUMBERS, EVENTS][..if wants_events { 3 } else { 2 }];
    let relay = async || -> sqlx::Result<()> {
        let mut listener = Db::listen(&ctx.settings.database, channels).await?;
        while let Some(notification) = listener.try_recv().await? {
            match notification.channel() {
                EVENTS => ctx.wake_callback.notify_one(),
                NUMBERS => ctx.wake_matcher.notify_one(),
                _ => ctx.wake.notify_one(),
            }
        }
        Ok(())
    };
    let relay_forever = async {
        loop {
            let lost = relay().await;
            tracing::debug!(
                event = "listen_lost",
                error = lost.err().map(|error| error.to_string())
            );
            sleep(Duration::from_secs(1)).await;
        }
    };
    ctx.stop.run_until_cancelled(relay_forever).await;
}

async fn feed_watchdog(ctx: Rc<Context>, period: Duration) {
    loop {
        if ctx.health.stuck(Instant::now()).is_none() {
            tell_systemd(NotifyState::Watchdog);
        }
        if !ctx.rest(period / 3).await {
            return;
        }
    }
}

/// Does nothing unless systemd is listening.
fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        repeats::log_once!(warn, "notify_failed", error);
    }
}
