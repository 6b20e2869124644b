//! `track`

use anyhow::Context;
use clap::builder::NonEmptyStringValueParser;

use super::{
    connect::connect,
    output::{Detail, Format, name, one_of, printable, time},
};
use crate::{
    config::{Settings, refuse},
    model::{
        Time,
        kind::{Kind, VaRoute},
        money::Amount,
        transaction::{AccountId, Terms},
    },
    singapay::Request,
    transactions::rows,
};

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_parser = one_of::<Kind>())]
    kind: Kind,
    /// Singapay's transaction id (card, va) or numeric id (qris, ewallet), your reference_number
    /// (payouts), the VA number, or the link's reff_no
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    reference: String,
    /// The rupiah expected, such as 75000; without it a success is accepted for any amount
    #[arg(long, value_parser = Amount::from_written, value_name = "N")]
    amount: Option<Amount>,
    /// The Singapay account, if not singapay.account_id
    #[arg(long)]
    account: Option<String>,
    /// Your own name for the order; tells apart orders that share a VA number
    #[arg(long, value_name = "TEXT")]
    merchant_reference: Option<String>,
    /// When the order was made, if not now; an older payment never settles a va_number or
    /// payment_link
    #[arg(long, value_parser = moment, value_name = "TIME")]
    created_at: Option<Time>,
    /// When an unpaid va_number or payment_link expires
    #[arg(long, value_parser = moment, value_name = "TIME")]
    expires_at: Option<Time>,
    /// For a qris_payout: {"scope": "issuer", "type": "mpm-dynamic"}
    #[arg(long, value_parser = json, value_name = "JSON")]
    options: Option<String>,
    #[command(flatten)]
    format: Format,
}

fn moment(text: &str) -> Result<Time, &'static str> {
    text.parse().map_err(|_| "write a time with its zone, such as 2026-03-01T09:30:00+07:00")
}

fn json(text: &str) -> serde_json::Result<String> {
    serde_json::from_str::<serde::de::IgnoredAny>(text).map(|_| text.to_owned())
}

pub async fn track(settings: &Settings, args: Args) -> anyhow::Result<()> {
    let Args {
        kind,
        reference,
        amount,
        account,
        merchant_reference,
        created_at,
        expires_at,
        options,
        format,
    } = args;
    let terms = Terms {
        kind,
        reference,
        amount,
        account: account.map(AccountId),
        merchant_reference,
        expires_at,
        options,
    };
    // Any account will do: the default one is for the daemon to supply.
    let account = AccountId("default".into());
    if !kind.is_invoice()
        && let Err(why) = Request::inquiry(&terms, &terms.account_or(&account), VaRoute::default())
    {
        refuse!("this {kind} could not be asked about: {why}");
    }
    let row = rows::insert(&mut connect(settings).await?, &terms, created_at)
        .await
        .context("cannot add the transaction")?;
    let row = row.with_context(|| {
        format!(
            "{kind} {} is tracked already; `show` tells where it stands",
            printable(&terms.reference)
        )
    })?;
    format.print(&Detail::from(&row), || {
        format!(
            "Tracking {}. Its first check is due at {}.",
            name(&row),
            time(row.polling.next_check_at)
        )
    })
}
