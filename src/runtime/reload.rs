//! On SIGHUP, reads the secrets again. They are tried first, and then all are taken or none.

use std::{env, path::PathBuf, rc::Rc};

use anyhow::{Context, ensure};
use tokio::signal::unix::Signal;
use tracing::{error, info, warn};

use super::startup;
use crate::{
    config::{Settings, Singapay, Source},
    db::{self, Connector, LONGEST_WAIT, within},
    delivery::callback::{App, Callbacks},
    gateway::{Gateway, SpareRequests, store::pauses},
    job::postgres::Postgres,
    singapay::Client,
};

pub struct Hangups {
    pub signal: Signal,
    /// As it was given at the start.
    pub settings_file: Option<PathBuf>,
}

pub struct Reloader {
    pub db: Postgres,
    pub connector: Rc<Connector>,
    pub gateway: Rc<Gateway>,
    pub requests: SpareRequests,
    pub callbacks: Option<Rc<Callbacks>>,
    pub sources: Vec<Source>,
    /// As it is in use.
    pub singapay: Singapay,
}

impl Reloader {
    pub async fn run(mut self, Hangups { mut signal, settings_file }: Hangups) {
        while signal.recv().await.is_some() {
            let reloaded = async { self.reload(Settings::load(settings_file.as_deref())?).await };
            match reloaded.await {
                Ok(changed)
                    if changed.is_empty() && env::var_os("CREDENTIALS_DIRECTORY").is_some() =>
                {
                    warn!(
                        event = "reloaded",
                        changed = "",
                        "systemd copies its credentials only at a start"
                    );
                }
                Ok(changed) => {
                    info!(
                        event = "reloaded",
                        changed = changed.join(", "),
                        "only secrets are read again"
                    );
                }
                Err(error) => {
                    error!(
                        event = "reload_failed",
                        error = db::explain(&error),
                        "the old secrets stay in use"
                    );
                }
            }
        }
    }

    /// Returns the sections that have changed.
    async fn reload(&mut self, new: Settings) -> anyhow::Result<Vec<String>> {
        let (singapay, callback, mut changed) = (new.singapay?, new.callback?, Vec::new());
        let accounts =
            |it: &Singapay| Vec::from_iter(it.credentials.iter().map(|it| it.accounts.clone()));
        ensure!(
            singapay.base_url == self.singapay.base_url
                && accounts(&singapay) == accounts(&self.singapay)
                && callback.is_some() == self.callbacks.is_some(),
            "the gateway, the accounts of its credentials or whether there is a [callback] has \
             changed, which needs a restart"
        );

        let has_moved = self.connector.differs_from(&new.database);
        if has_moved {
            let tried = async {
                let mut conn = db::connect(&Connector::new(&new.database)).await?;
                startup::verify(&mut conn, &self.sources).await.map(drop)
            };
            within(LONGEST_WAIT, tried).await.context("the new database.url does not work")?;
            changed.push("database".into());
        }
        let app = match self.callbacks.as_ref().zip(callback) {
            Some((job, new)) if job.app.borrow().settings != new => Some((job, App::new(new)?)),
            _ => None,
        };
        changed.extend(app.is_some().then(|| "callback".into()));

        let singapay = Singapay {
            credentials: singapay.credentials,
            proxy: singapay.proxy,
            ..self.singapay.clone()
        };
        let (client, mut tokens) = (Client::new(&singapay)?, Vec::new());
        for (index, (new, old)) in
            singapay.credentials.iter().zip(&self.singapay.credentials).enumerate()
        {
            if new != old || index == 0 && singapay.proxy != self.singapay.proxy {
                let token = self.requests.try_credential(&client, new).await?;
                tokens.push((
                    index,
                    token
                        .with_context(|| format!("the new secrets of {} got no token", new.name))?,
                ));
                changed.push(new.name.clone());
            }
        }

        if has_moved {
            self.connector.replace(new.database);
            [&self.db.pool, &self.db.queue].into_iter().for_each(|pool| pool.renew());
        }
        if let Some((job, app)) = app {
            job.app.replace(Rc::new(app));
        }
        if !tokens.is_empty() {
            self.gateway.client.replace(Rc::new(client));
            for (index, token) in tokens {
                self.gateway.keyring.replace(index, singapay.credentials[index].clone(), token);
            }
            self.singapay = singapay;
            if let Err(error) = self.db.pool.run(pauses::probe_refusals_now).await {
                self.db.complain("probing", &error);
            }
        }
        Ok(changed)
    }
}
