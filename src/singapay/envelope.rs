//! Tells a reply that carries data from the many ways in which a request can go wrong.
//!
//! The body decides, and the HTTP status only where the body is silent. Singapay's messages are
//! never kept: they can echo the request.

use std::{net::IpAddr, time::Duration};

use super::{
    json::{Json, Object},
    reply::Reply,
};
use crate::model::{description::Absence, text::Text};

/// None of these says anything about the money.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    #[error("too many requests (HTTP 429)")]
    RateLimited(Option<Duration>),
    #[error("cannot connect: {0}")]
    Unreachable(Text),
    #[error("{0}")]
    Unavailable(Text),
    #[error("not authorized ({0})")]
    Unauthorized(Text),
    #[error(
        "the address {} is not on Singapay's allow-list",
        .0.map_or("of this machine".into(), |ip| ip.to_string())
    )]
    IpNotAllowed(Option<IpAddr>),
    #[error("no such account, or not with these credentials ({0})")]
    AccountRefused(Text),
    #[error("forbidden ({0})")]
    Forbidden(Text),
    #[error("not found ({0})")]
    NotFound(Text),
    /// It says nothing of the transaction, and may not even come from Singapay.
    #[error("no such route ({0})")]
    NoRoute(Text),
    #[error("Singapay rejects the request ({0})")]
    Rejected(Text),
    #[error("unexpected reply ({0})")]
    Unexpected(Text),
}

impl Fault {
    /// Whether the same request may well succeed in a moment.
    pub fn may_pass(&self) -> bool {
        !matches!(
            self,
            Self::IpNotAllowed(_)
                | Self::AccountRefused(_)
                | Self::Forbidden(_)
                | Self::NotFound(_)
                | Self::NoRoute(_)
        )
    }
}

/// The reply's top-level object, if its `data` can be believed.
pub fn open(reply: &Reply, absence: Absence) -> Result<Object<'_>, Fault> {
    let parsed = Object::parse(reply.body.trim_start_matches('\u{feff}'));
    let is_json = parsed.is_some();
    let body = parsed.unwrap_or_default();
    let error = body.object("error").unwrap_or_default();
    let code = body
        .text("response_code")
        .or_else(|| error.text("code").filter(|code| code.starts_with("SP")));
    let failed = body.text("success").is_some_and(|success| success != "true")
        || error.text("code").is_some();
    let http = u64::from(reply.status.as_u16());
    let said = error.count(&["code"]).or_else(|| body.count(&["status"]).filter(|_| failed));
    let status = said.filter(|status| (400..600).contains(status)).unwrap_or(http);

    let label = Text::without_numbers(&match &code {
        Some(code) => format!("{:.12}, HTTP {http}", code),
        None => format!("HTTP {status}"),
    });
    let message = (error.text("message"))
        .or_else(|| body.text("response_message"))
        .or_else(|| body.text("message"))
        .unwrap_or_default();
    let address = || {
        message
            .split(|c: char| !c.is_ascii_hexdigit() && !".:".contains(c))
            .find_map(|word| word.trim_matches(['.', ':']).parse().ok().or(word.parse().ok()))
    };
    // To pass over one of these would be to believe a reply that may have been a refusal.
    let is_garbled = ["response_code", "success"]
        .iter()
        .any(|key| body.contradicts_itself(key) || body.get(key).is_some_and(Json::is_compound));
    let has_status = || {
        body.object("data")
            .is_some_and(|data| data.get("transaction_status").or(data.get("status")).is_some())
    };

    Err(match (code.as_deref(), status) {
        _ if http == 429 || status == 429 => Fault::RateLimited(reply.retry_after),
        _ if is_garbled => Fault::Unexpected(Text::new("its envelope cannot be read")),
        (Some("SP000"), _) if !failed => return Ok(body),
        (Some("SP001" | "SP002" | "SP005" | "SP019"), _) if has_status() => return Ok(body),
        (Some("SP001" | "SP002" | "SP005" | "SP019"), _) => {
            Fault::Unavailable(Text::new(format!("Singapay failed to answer ({label})")))
        }
        (Some("SP008" | "SP009"), _) => Fault::NotFound(label),
        (Some("SP014"), _) | (None, 404) if lacks_the_account(&message) => {
            Fault::AccountRefused(label)
        }
        (Some("SP014"), _) => Fault::NoRoute(label),
        (Some("SP012" | "SP018"), _) => Fault::Rejected(label),
        (Some("SP013"), _) => Fault::Unauthorized(label),
        (Some("SP017"), _) => Fault::IpNotAllowed(address()),
        (Some("SP020" | "SP403"), _) => Fault::AccountRefused(label),
        (Some("SP015" | "SP016"), _) => Fault::Forbidden(label),
        (_, 401) => Fault::Unauthorized(label),
        (_, 403) => address().map_or(Fault::Forbidden(label), |ip| Fault::IpNotAllowed(Some(ip))),
        (Some(_), _) => Fault::Unexpected(label),
        (None, 404) if failed && absence == Absence::Bare404 && !lacks_the_route(&message) => {
            Fault::NotFound(label)
        }
        (None, 404) => Fault::NoRoute(label),
        (None, 400 | 422) if failed => Fault::Rejected(label),
        (None, 200..300) if is_json && !failed => return Ok(body),
        _ if reply.too_large => Fault::Unavailable(Text::new("the reply is larger than 4 MiB")),
        _ if is_json => Fault::Unavailable(label),
        _ => Fault::Unavailable(Text::new(format!("{label}, and the reply is not JSON"))),
    })
}

/// For a request that only tests its account, which must be known for a transaction to be missing
/// from it.
pub fn read_trial(reply: &Reply) -> Result<(), Fault> {
    match open(reply, Absence::Code) {
        Ok(_) | Err(Fault::NotFound(_)) => Ok(()),
        Err(fault) => Err(fault),
    }
}

/// No code tells a missing account from a missing transaction. A virtual or a bank account is not
/// the one in the path.
fn lacks_the_account(message: &str) -> bool {
    message
        .to_lowercase()
        .split_once("account not found")
        .is_some_and(|(before, _)| ["", "the", "merchant", "sub", "sub-"].contains(&before.trim()))
}

fn lacks_the_route(message: &str) -> bool {
    message.split_whitespace().any(|word| word.eq_ignore_ascii_case("route"))
}
