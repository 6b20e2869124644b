//! `run --once`: each job in turn, until nothing that was due is left.

use anyhow::bail;

use super::jobs::Jobs;
use crate::{
    db::{LONGEST_WAIT, clock},
    job::postgres::Postgres,
    model::mapping::SAMPLE,
    ops::reports,
    transactions::write_backs::Owed,
};

/// The jobs wait for as long as it takes, but the next run must not find this one still waiting.
pub async fn run(mut jobs: Jobs, db: Postgres) -> anyhow::Result<()> {
    let (outages, patience) = (jobs.outages.clone(), jobs.stalls.patience.longest());
    tokio::select! {
        result = do_what_is_due(&mut jobs, &db) => result?,
        outage = outages.longer_than(LONGEST_WAIT) => return Err(outage.into()),
        () = db.progress.none_for(patience) => {
            bail!("it has stalled: nothing was stored for {} s; run `check`", patience.as_secs())
        }
    }
    jobs.chores.run_once().await?;

    let overview = db.pool.run(reports::overview).await?;
    let paused = overview.pauses.first().map(|active| active.pause.cause);
    let paused = paused.or(jobs.dispatch.keyring.pause());
    if let Some(cause) = paused.filter(|_| overview.total(|group| group.due) > 0) {
        bail!(
            "some transactions were not checked, because requests are paused ({cause}): {}",
            cause.fix()
        );
    }
    match db.progress.lost_to() {
        Some(error) => bail!("some results could not be stored ({error})"),
        None => Ok(()),
    }
}

async fn do_what_is_due(jobs: &mut Jobs, db: &Postgres) -> anyhow::Result<()> {
    jobs.clock.run_once().await?;
    jobs.sources.read_once().await?;
    jobs.write_backs.run_once(&[Owed::Unrefused, Owed::Refused]).await?;
    // Matching finds what must be read, and reading finds what must be matched.
    let due_by = db.queue.run(clock::now).await?;
    jobs.matcher.drain().await?;
    // The test of a mapping has one paid row read at a time.
    for _ in 0..=SAMPLE + 1 {
        jobs.dispatch.run_once(due_by).await?;
        while jobs.matcher.drain().await? {
            jobs.dispatch.run_once(due_by).await?;
        }
        if !jobs.mapping.run_once().await? {
            break;
        }
        jobs.write_backs.run_once(&[Owed::Unrefused]).await?;
    }
    jobs.write_backs.run_once(&[Owed::Unrefused]).await?;
    jobs.webhooks.run_once().await?;
    jobs.write_backs.flag_late().await?;
    if let Some(callbacks) = &jobs.callbacks {
        callbacks.run_once().await?;
    }
    Ok(())
}
