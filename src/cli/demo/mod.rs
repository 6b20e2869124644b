//! `demo`

mod shop;
mod stories;

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use chrono::Utc;
use sqlx::PgConnection;
use tokio::{net::TcpListener, task::spawn_local, time::sleep};
use tokio_util::sync::CancellationToken;

use self::stories::{INVOICE_AGE, Story, scenario, stories};
use super::{
    output::{or_blank, print, rupiah, table},
    run::stop_on_signal,
};
use crate::{
    config::Settings,
    db::{self, Connector, migration},
    model::transaction::{Terms, Transaction},
    ops::listing::{self, Filter},
    runtime::{self, Mode},
    simulator,
    throwaway::Postgres,
    transactions::rows,
};

const LONGEST: Duration = Duration::from_secs(60);

pub async fn demo() -> anyhow::Result<()> {
    let (stop, stories) = (stop_on_signal()?, stories());
    print("Starting a throwaway Postgres and the Singapay simulator...")?;
    let postgres = Postgres::start()?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let shop = TcpListener::bind("127.0.0.1:0").await?;
    let file = format!(
        "database.url = '{}'
         polling = {{ first_check = '1s', interval = '5s', ewallet_payout.interval = '5s' }}
         [singapay]
         base_url = 'http://{}'
         client_id = 'sim-client'
         client_secret = 'sim-secret'
         api_key = 'sim-key'
         account_id = 'DEMO'
         rate_limit = '5/s'
         {}",
        postgres.url,
        listener.local_addr()?,
        shop::settings(&shop)?,
    );
    let settings = Settings::parse("the demo".into(), &file, &[])?;
    tokio::spawn(simulator::serve(listener, serde_json::from_value(scenario(&stories))?));

    let mut conn = connect(&settings).await?;
    migration::migrate(&Connector::new(&settings.database), &mut conn).await?;
    for &Story { kind, reference, amount, .. } in &stories {
        // An invoice's window closes a minute after it expires, which is in a few seconds.
        let created_at = kind.is_invoice().then(|| Utc::now() - INVOICE_AGE);
        let expires_at = kind.is_invoice().then(|| Utc::now() - Duration::from_secs(54));
        let terms = Terms {
            kind,
            reference: reference.into(),
            amount: Some(amount.parse()?),
            account: None,
            merchant_reference: None,
            expires_at,
            options: None,
        };
        rows::insert(&mut conn, &terms, created_at).await?;
    }
    shop::open(connect(&settings).await?, shop).await?;
    print(format!(
        "Postgres is {}. The daemon has {} pending transactions, and watches a shop's own table.\n",
        postgres.origin,
        stories.len()
    ))?;

    let daemon = spawn_local(runtime::run(settings, Mode::Forever, None, stop.clone()));
    let watched = watch(&mut conn, &stop).await;
    stop.cancel();
    daemon.await??;

    let lines = watched?.into_iter().zip(&stories).map(|(row, story)| {
        [
            row.terms.kind.to_string(),
            row.terms.reference,
            rupiah(row.terms.amount),
            story.plot.into(),
            row.polling.attempts.to_string(),
            row.status.to_string(),
            or_blank(row.review),
        ]
    });
    print(format!(
        "\n{}",
        table(
            &["KIND", "REFERENCE", ">AMOUNT", "AT SINGAPAY", ">CHECKS", "STATUS", "REVIEW"],
            lines
        )
    ))?;
    let state = shop::state(&mut conn).await?;
    drop(postgres);
    print(format!(
        "\nThe short payment stays pending, for a person to decide.\n\
         The shop's order {} was paid {} half an hour ago, and its webhook was lost.\n\
         The daemon sent it again, to the shop's own handler: the order is now {state}.\n\
         The throwaway Postgres is gone.",
        shop::ORDER,
        shop::total()
    ))
}

/// A container takes a moment to start listening.
async fn connect(settings: &Settings) -> anyhow::Result<PgConnection> {
    let began = Instant::now();
    loop {
        match db::connect(&Connector::new(&settings.database)).await {
            Err(_) if began.elapsed() < LONGEST => sleep(Duration::from_millis(200)).await,
            result => return result.context("the throwaway Postgres did not start"),
        }
    }
}

/// Prints each check as it is stored, until every row is final or flagged.
async fn watch(
    conn: &mut PgConnection,
    stop: &CancellationToken,
) -> anyhow::Result<Vec<Transaction>> {
    let (began, mut before) = (Instant::now(), Vec::<Transaction>::new());
    while began.elapsed() < LONGEST && !stop.is_cancelled() {
        let mut rows = listing::next_page(conn, &mut Filter::default()).await?;
        rows.reverse();
        for (row, _) in rows
            .iter()
            .zip(&before)
            .filter(|(row, before)| row.polling.attempts > before.polling.attempts)
        {
            let news = match (row.review, &row.polling.last_error) {
                (Some(review), _) => format!("flagged {review}"),
                (None, Some(error)) => format!("pending: {error}"),
                (None, None) => row.status.to_string(),
            };
            print(format!(
                "{:>4.1}s  {:<15} {:<17} {news}",
                began.elapsed().as_secs_f32(),
                row.terms.kind,
                row.terms.reference
            ))?;
        }
        let has_ended =
            |row: &Transaction| row.status.is_final() && !row.owes_write() || row.review.is_some();
        if rows.iter().all(has_ended) && rows.iter().any(|row| row.source_link.is_some()) {
            return Ok(rows);
        }
        before = rows;
        sleep(Duration::from_millis(100)).await;
    }
    bail!("the demo was stopped before every transaction had ended")
}
