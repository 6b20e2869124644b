//! Builds the request for an inquiry or a page, or says why there can be none.

use chrono::SecondsFormat;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::model::{
    JAKARTA, Time,
    channel::AccountChannel,
    description::{Inquiry, TimeStyle, describe},
    kind::{Kind, VaRoute},
    problem::{ErrorCode, Problem},
    reading::{Filter, PAGE_SIZE, Query},
    transaction::{AccountId, Terms},
};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const LONGEST_SEGMENT: usize = 255;
const LONGEST_REFERENCE_NUMBER: usize = 64;

#[derive(Clone, Debug)]
pub struct Request {
    /// With its query, fully encoded.
    pub(super) path: String,
    pub(super) body: Option<Body>,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct Body {
    reference_number: String,
    #[serde(flatten)]
    qris: Option<QrisOptions>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct QrisOptions {
    scope: QrisScope,
    r#type: QrisType,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum QrisScope {
    #[default]
    Issuer,
    Acquirer,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum QrisType {
    #[default]
    MpmDynamic,
    MpmStatic,
    Cpm,
}

impl Request {
    pub fn inquiry(terms: &Terms, account: &AccountId, va_route: VaRoute) -> Result<Self, Problem> {
        let reference = &terms.reference;
        let get = |path| {
            let path = with_account(path, account)?
                .replace("{reference}", &segment("reference", reference)?);
            Ok(Self { path, body: None })
        };
        let post = |path, qris| {
            if reference.trim().is_empty() || reference.chars().count() > LONGEST_REFERENCE_NUMBER {
                return Err(ErrorCode::BadRequest.saying(format!(
                    "the reference must be 1 to {LONGEST_REFERENCE_NUMBER} characters long"
                )));
            }
            Ok(Self {
                path: with_account(path, account)?,
                body: Some(Body { reference_number: reference.clone(), qris }),
            })
        };
        match describe(terms.kind).inquiry {
            Inquiry::Get(path) => get(path),
            Inquiry::GetById(path) if reference.bytes().all(|b| b.is_ascii_digit()) => get(path),
            Inquiry::GetById(_) => {
                Err(ErrorCode::BadRequest.saying("the reference must be Singapay's numeric id"))
            }
            Inquiry::GetByRoute(path) => get(path(va_route)),
            Inquiry::Post(path) => post(path, None),
            Inquiry::PostWithQrisOptions(path) => post(path, Some(qris_options(terms)?)),
            Inquiry::None { .. } => {
                Err(ErrorCode::BadRequest.saying("this kind is settled from a list"))
            }
        }
    }

    /// Two harmless questions, for testing an account: its newest VA payments, and a payout that it
    /// never made.
    pub fn trials(account: &AccountId) -> Result<[Self; 2], Problem> {
        let channel = AccountChannel { kind: Kind::VaNumber, account: account.clone() };
        let newest = Query { number: None, filter: Filter::Listed, from: None, to: None, page: 1 };
        let payout = Terms {
            kind: Kind::Disbursement,
            reference: "singapay-reconciler-check".into(),
            amount: None,
            account: None,
            merchant_reference: None,
            expires_at: None,
            options: None,
        };
        Ok([Self::page(&channel, &newest)?, Self::inquiry(&payout, account, VaRoute::default())?])
    }

    pub fn page(channel: &AccountChannel, query: &Query) -> Result<Self, Problem> {
        let list = describe(channel.kind)
            .list
            .ok_or_else(|| ErrorCode::BadRequest.saying("this kind has no list"))?;
        // Always by id, the one order without ties. The second pass starts at the old end, which
        // the first has not seen.
        let (field, order) = match query.filter {
            Filter::Listed => (list.listed, "desc"),
            Filter::Processed => ("processed_timestamp", "asc"),
        };
        let number = list.by_number.zip(query.number);
        let bound =
            |end, time: Option<Time>| Some((format!("{field}_{end}"), written(time?, list.times?)));
        let filters: String = [
            number.map(|(filter, number)| (filter.to_owned(), number.as_str().to_owned())),
            bound("from", query.from),
            bound("to", query.to),
        ]
        .into_iter()
        .flatten()
        .map(|(filter, value)| format!("{filter}={}&", utf8_percent_encode(&value, RESERVED)))
        .collect();
        let path = format!(
            "{}?{filters}sort_by=id&sort_order={order}&per_page={PAGE_SIZE}&page={}",
            with_account(list.path, &channel.account)?,
            query.page,
        );
        Ok(Self { path, body: None })
    }
}

fn with_account(path: &str, account: &AccountId) -> Result<String, Problem> {
    if account.0.is_empty() {
        return Err(ErrorCode::NoAccount
            .saying("it names no account_id, and singapay.account_id is not set"));
    }
    Ok(path.replace("{account}", &segment("account_id", &account.0)?))
}

/// No encoding protects `.` and `..`: every URL parser resolves them, to some other route.
fn segment(name: &str, value: &str) -> Result<String, Problem> {
    if matches!(value.trim(), "" | "." | "..") {
        Err(ErrorCode::BadRequest.saying(format!("the {name} {value:?} cannot be part of a URL")))
    } else if value.chars().count() > LONGEST_SEGMENT {
        Err(ErrorCode::BadRequest
            .saying(format!("the {name} is longer than {LONGEST_SEGMENT} characters")))
    } else {
        Ok(utf8_percent_encode(value, RESERVED).to_string())
    }
}

fn qris_options(terms: &Terms) -> Result<QrisOptions, Problem> {
    let options =
        serde_json::from_str::<Option<QrisOptions>>(terms.options.as_deref().unwrap_or("null"));
    options.map(Option::unwrap_or_default).map_err(|_| {
        ErrorCode::BadRequest.saying(
            "options must be an object with scope (issuer, acquirer) and type (mpm-dynamic, \
             mpm-static, cpm)",
        )
    })
}

fn written(time: Time, style: TimeStyle) -> String {
    let jakarta = time.with_timezone(&JAKARTA);
    match style {
        TimeStyle::Milliseconds => time.timestamp_millis().to_string(),
        TimeStyle::Iso => jakarta.to_rfc3339_opts(SecondsFormat::Secs, false),
        TimeStyle::Jakarta => jakarta.format("%Y-%m-%d %H:%M:%S").to_string(),
        TimeStyle::JakartaIso => jakarta.format("%Y-%m-%dT%H:%M:%S").to_string(),
    }
}
