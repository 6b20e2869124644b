//! `check`

mod database;
mod findings;
mod gateway;

use anyhow::ensure;

use self::{findings::Findings, gateway::Gateway};
use crate::{
    config::Settings,
    singapay::Client,
    store::{LONGEST_WAIT, explain, within},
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
    let database_is_ahead =
        match within(LONGEST_WAIT, database::check(&mut findings, settings)).await {
            Ok(ahead) => Some(ahead),
            Err(error) => findings.fail("database", explain(&error)).map(|()| None)?,
        };
    let client = Client::new(&singapay)?;
    Gateway::new(&mut findings, &client, settings, &singapay, database_is_ahead).check().await?;
    ensure!(findings.failures == 0, "{} of the checks failed", findings.failures);
    Ok(())
}
