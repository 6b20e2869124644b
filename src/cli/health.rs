//! `health`

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use anyhow::{Context, ensure};

use super::output::print;
use crate::{
    config::{Settings, refuse},
    singapay::http_client_builder,
};

pub async fn health(settings: &Settings) -> anyhow::Result<()> {
    let Some(mut address) = settings.listen else {
        refuse!("http.listen is not set, so the daemon has no /healthz to ask")
    };
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let url = format!("http://{address}/healthz").parse()?;
    let request =
        http_client_builder(&url, None)?.build()?.get(url).timeout(Duration::from_secs(3));
    let reply = request.send().await.context("the daemon does not answer")?;
    let (status, text) = (reply.status(), reply.text().await?);
    ensure!(status.is_success(), "{}", text.trim());
    print(text.trim())
}
