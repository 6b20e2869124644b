//! `status`

use serde::Serialize;

use super::{
    connect::connect,
    forecast,
    output::{Format, or_blank, span, table, time},
};
use crate::{
    config::Settings,
    delivery::{callback::outbox, holds},
    model::Time,
    ops::{
        forecast::Forecast,
        reports::{self, Flagged, Overview},
    },
};

#[derive(Serialize)]
struct Status {
    #[serde(flatten)]
    overview: Overview,
    forecast: Forecast,
    flags: Vec<Flagged>,
    callbacks_held_until: Option<Time>,
}

pub async fn status(settings: &Settings, format: Format) -> anyhow::Result<()> {
    let mut conn = connect(settings).await?;
    let overview = reports::overview(&mut conn).await?;
    let forecast = reports::forecast(&mut conn, settings, &overview.pauses).await?;
    let flags = reports::flagged(&mut conn).await?;
    let callbacks_held_until = match outbox::are_queued(&mut conn).await? {
        true => holds::held_until(&mut conn, holds::CALLBACK).await?,
        false => None,
    };
    let status = Status { overview, forecast, flags, callbacks_held_until };
    format.print(&status, || describe(&status))
}

fn describe(status: &Status) -> String {
    let Status { overview, forecast: ahead, flags, callbacks_held_until } = status;
    let if_any = |count: i64| or_blank((count > 0).then_some(count));
    let groups = overview.groups.iter().map(|group| {
        [
            group.kind.to_string(),
            group.status.to_string(),
            group.count.to_string(),
            group.amount.rupiah(),
            or_blank(group.oldest_seconds.map(span)),
            if_any(group.due),
            if_any(group.flagged),
        ]
    });
    let mut parts = vec![match overview.groups.is_empty() {
        true => "No transactions are tracked yet.".into(),
        false => {
            table(&["KIND", "STATUS", ">COUNT", ">AMOUNT", ">OLDEST", ">DUE", ">FLAGGED"], groups)
        }
    }];
    if !flags.is_empty() {
        let lines = flags.iter().map(|it| {
            let [count, day, week, older] =
                [it.count, it.under_a_day, it.under_a_week, it.older].map(if_any);
            [it.reason.to_string(), count, day, week, older, span(it.oldest_seconds)]
        });
        parts.push(table(
            &["FLAG", ">COUNT", ">UNDER A DAY", ">1 TO 7 DAYS", ">OLDER", ">OLDEST"],
            lines,
        ));
    }
    if overview.pending() > 0 {
        let (demand, waits) = (forecast::demand(ahead, overview.pending()), forecast::waits(ahead));
        parts.push(format!("{demand}.\nWhile the daemon runs, and outside any pause, {waits}."));
    }
    for active in &overview.pauses {
        let pause = &active.pause;
        parts.push(format!(
            "Paused since {}: {}, {}.\nTo fix: {}.",
            time(Some(active.since)),
            pause.scope,
            pause.detail,
            pause.cause.fix()
        ));
    }
    let behind = overview.longest(|group| group.behind_seconds);
    if behind > 60 {
        parts.push(format!(
            "Checks are {} behind. Is the daemon running, does `check` pass, and is rate_limit \
             high enough?",
            span(behind)
        ));
    }
    for (count, what) in [
        (overview.total(|group| group.flagged), "Flagged for review (`list --review` shows them)"),
        (overview.findings_open, "Open findings of the audit (`audit --open` shows them)"),
        (overview.rows_skipped, "Rows of your table that cannot be tracked (`check` says why)"),
        (overview.writes_owed, "Write-backs and webhooks owed, or held by a dry run"),
        (overview.callbacks_waiting, "Callbacks waiting"),
    ] {
        parts.extend((count > 0).then(|| format!("{what}: {count}")));
    }
    if callbacks_held_until.is_some() {
        parts.push(format!(
            "Callbacks are held until {}, because your app cannot be reached or has asked for a \
             rest.",
            time(*callbacks_held_until)
        ));
    }
    parts.join("\n\n")
}
