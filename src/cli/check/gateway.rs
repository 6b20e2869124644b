//! What `check` asks of Singapay: a token for each credential, and one question of each account.

use std::time::Duration;

use chrono::{TimeDelta, Utc};
use secrecy::ExposeSecret;
use tokio::time::{Instant, sleep_until};

use super::findings::Findings;
use crate::{
    cli::output::{printable, span},
    config::{Credential, Settings, Singapay, TokenVersion},
    model::{
        JAKARTA, Time,
        margins::SKEW,
        pause::{Accounts, Cause},
        text::Text,
        transaction::AccountId,
    },
    singapay::{Client, Fault, Reply, Request, Token, read_token, read_trial},
};

pub struct Gateway<'a, 'f> {
    findings: &'f mut Findings,
    client: &'a Client,
    settings: &'a Settings,
    singapay: &'a Singapay,
    database_is_ahead: Option<TimeDelta>,
    last_request_at: Option<Instant>,
    tokens: Vec<(&'a Credential, Token)>,
}

impl<'a, 'f> Gateway<'a, 'f> {
    pub fn new(
        findings: &'f mut Findings,
        client: &'a Client,
        settings: &'a Settings,
        singapay: &'a Singapay,
        database_is_ahead: Option<TimeDelta>,
    ) -> Self {
        let (last_request_at, tokens) = (None, Vec::new());
        Self { findings, client, settings, singapay, database_is_ahead, last_request_at, tokens }
    }

    pub async fn check(mut self) -> anyhow::Result<Session<'a>> {
        let default = &self.settings.default_account;
        for credential in &self.singapay.credentials {
            let Some(token) = self.token(credential).await? else { continue };
            let accounts = match &credential.accounts {
                Accounts::Only(accounts) => accounts.clone(),
                all_but => Vec::from_iter(all_but.contains(default).then(|| default.clone())),
            };
            for account in accounts.iter().filter(|account| !account.0.is_empty()) {
                self.account(account, credential, &token).await?;
            }
            self.tokens.push((credential, token));
        }
        let Self { client, settings, last_request_at, tokens, .. } = self;
        Ok(Session { client, spacing: settings.rate_limit.spacing(), last_request_at, tokens })
    }

    async fn wait_for_a_slot(&mut self) {
        let spacing = self.settings.rate_limit.spacing().min(Duration::from_secs(10));
        keep_apart(&mut self.last_request_at, spacing).await;
    }

    async fn token(&mut self, credential: &Credential) -> anyhow::Result<Option<Token>> {
        let (subject, singapay) = (&credential.name, self.singapay);
        if credential.client_id.expose_secret() == "CLIENT_ID" {
            let fix = "fill in client_id, client_secret and api_key from Singapay's dashboard";
            return self.findings.fail(subject, fix).map(|()| None);
        }
        self.wait_for_a_slot().await;
        let now = Utc::now();
        let reply = self.client.ask_for_token(credential, now).await;
        let their_clock = reply.as_ref().ok().and_then(|reply| reply.date);
        match reply.and_then(|reply| read_token(&reply)) {
            Ok(token) => {
                self.findings.ok(subject, format!("{} gave a token", singapay.base_url))?;
                their_clock.map_or(Ok(()), |theirs| self.compare_clocks(now - theirs))?;
                Ok(Some(token))
            }
            Err(fault) => {
                refusal(self.findings, subject, singapay, &fault, now, their_clock).map(|()| None)
            }
        }
    }

    fn compare_clocks(&self, ahead: TimeDelta) -> anyhow::Result<()> {
        let databases = self.database_is_ahead.map(|more| ("the database's", ahead + more));
        for (whose, ahead) in [("this machine's", ahead)].into_iter().chain(databases) {
            let skew = ahead.num_seconds().abs();
            if skew.unsigned_abs() > SKEW.as_secs() {
                let text = format!("{whose} is {} from Singapay's; turn on NTP", span(skew));
                self.findings.warn("clock", text)?;
            }
        }
        Ok(())
    }

    /// A merchant need not have every product, so a second request is tried if the first fails for
    /// a reason that may be its product's.
    async fn account(
        &mut self,
        account: &AccountId,
        credential: &Credential,
        token: &Token,
    ) -> anyhow::Result<()> {
        let subject = format!("account {}", printable(&account.0));
        let requests = match Request::trials(account) {
            Ok(requests) => requests,
            Err(problem) => return self.findings.fail(&subject, problem),
        };
        let mut why = String::new();
        for request in requests {
            self.wait_for_a_slot().await;
            let reply = self.client.ask(&request, credential, token).await;
            let Err(fault) = reply.and_then(|reply| read_trial(&reply)) else {
                return self.findings.ok(&subject, format!("answers to {}", credential.name));
            };
            let fix = match fault {
                Fault::AccountRefused(_) | Fault::Forbidden(_) | Fault::Unauthorized(_) => {
                    Cause::AccountRefused.fix()
                }
                Fault::IpNotAllowed(_) => Cause::IpNotAllowed.fix(),
                Fault::NoRoute(_) => "check the account id, and singapay.base_url",
                _ => "try again later",
            };
            why = format!("{fault}; {fix}");
            if matches!(
                fault,
                Fault::AccountRefused(_) | Fault::IpNotAllowed(_) | Fault::RateLimited(_)
            ) {
                break;
            }
        }
        self.findings.fail(&subject, why)
    }
}

/// The tokens that were given, for further questions.
pub struct Session<'a> {
    client: &'a Client,
    spacing: Duration,
    last_request_at: Option<Instant>,
    tokens: Vec<(&'a Credential, Token)>,
}

impl Session<'_> {
    pub fn can_ask_about(&self, account: &AccountId) -> bool {
        self.tokens.iter().any(|(credential, _)| credential.accounts.contains(account))
    }

    pub async fn ask(&mut self, account: &AccountId, request: &Request) -> Result<Reply, Fault> {
        let mut tokens = self.tokens.iter();
        let (credential, token) = tokens
            .find(|(credential, _)| credential.accounts.contains(account))
            .ok_or_else(|| Fault::Unauthorized(Text::new("no token")))?;
        keep_apart(&mut self.last_request_at, self.spacing).await;
        self.client.ask(request, credential, token).await
    }
}

async fn keep_apart(last_request_at: &mut Option<Instant>, spacing: Duration) {
    if let Some(last) = *last_request_at {
        sleep_until(last + spacing).await;
    }
    *last_request_at = Some(Instant::now());
}

fn refusal(
    findings: &mut Findings,
    subject: &str,
    singapay: &Singapay,
    fault: &Fault,
    now: Time,
    their_clock: Option<Time>,
) -> anyhow::Result<()> {
    let day = |time: Time| time.with_timezone(&JAKARTA).date_naive();
    let wrong_day = their_clock.filter(|theirs| {
        singapay.token_version == TokenVersion::Signed && day(*theirs) != day(now)
    });
    match (fault, wrong_day) {
        (Fault::Unreachable(_), _) => findings.fail(
            subject,
            format!("{} is unreachable, {fault}; {}", singapay.base_url, Cause::Unreachable.fix()),
        ),
        (Fault::IpNotAllowed(_), _) => {
            findings.fail(subject, format!("{fault}; {}", Cause::IpNotAllowed.fix()))
        }
        (Fault::RateLimited(_) | Fault::Unavailable(_) | Fault::Unexpected(_), _) => findings.fail(
            subject,
            format!("{} gave no token: {fault}; try again later", singapay.base_url),
        ),
        (Fault::NotFound(_) | Fault::NoRoute(_), _) => findings.fail(
            subject,
            "there is no token route at that address; check singapay.base_url and \
             singapay.token_version",
        ),
        (_, Some(theirs)) => findings.fail(
            "clock",
            format!(
                "it is {} in Jakarta by Singapay's clock, but {} by this machine's, and the \
                 signature includes the date; set the clock",
                day(theirs),
                day(now)
            ),
        ),
        (_, None) => findings.fail(
            subject,
            format!(
                "the credentials were refused, {fault}; check {subject}.client_secret, client_id \
                 and api_key, and that they are for this environment"
            ),
        ),
    }
}
