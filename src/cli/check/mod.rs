//! `check`

mod database;
mod findings;
mod gateway;
mod lookups;
mod proof;
mod sources;
mod times;

use anyhow::ensure;
use tokio::time::Instant;

use self::{findings::Findings, gateway::Gateway, lookups::Lookups};
use crate::{
    config::Settings,
    db::{LONGEST_WAIT, explain, within},
    singapay::Client,
};

pub async fn check(settings: &Settings) -> anyhow::Result<()> {
    let singapay = settings.singapay.clone()?;
    settings.callback.clone()?;
    let mut findings = Findings::default();
    findings.ok("settings", format!("read from {}", settings.origin))?;
    if settings.default_account.0.is_empty() {
        findings.warn(
            "settings",
            "singapay.account_id is not set, so every row must name its own account",
        )?;
    }
    if settings.default_account.0 == "ACCOUNT_ID" {
        findings.fail("settings", "singapay.account_id is still the starter file's placeholder")?;
    }
    let (database_is_ahead, paid) =
        match within(LONGEST_WAIT, database::check(&mut findings, settings)).await {
            Ok((ahead, paid)) => (Some(ahead), paid),
            Err(error) => {
                findings.fail("database", explain(&error)).map(|()| (None, Vec::new()))?
            }
        };
    let (client, read_at) = (Client::new(&singapay)?, Instant::now());
    let gateway = Gateway::new(&mut findings, &client, settings, &singapay, database_is_ahead);
    let lookups = Lookups::new(gateway.check().await?, &settings.default_account, read_at);
    proof::check(&mut findings, lookups, paid).await?;
    ensure!(findings.failures == 0, "{} of the checks failed", findings.failures);
    Ok(())
}
