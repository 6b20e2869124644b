//! Singapay's routes.

use std::collections::HashMap;

use axum::http::{Method, Uri};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::scenario::{Call, Kind, VaRoute};

#[derive(Clone, Serialize)]
pub struct Route {
    pub call: Call,
    pub kind: Option<Kind>,
    pub account: String,
    pub reference: String,
    pub page: Option<usize>,
    pub scope: Option<String>,
    pub r#type: Option<String>,
    #[serde(skip)]
    pub va_route: Option<VaRoute>,
    #[serde(skip)]
    pub query: HashMap<String, String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Body {
    reference_number: String,
    scope: Option<String>,
    r#type: Option<String>,
}

impl Route {
    pub fn find(method: &Method, uri: &Uri, body: &[u8]) -> Option<Self> {
        let segments: Vec<_> = uri
            .path()
            .strip_prefix("/api/")?
            .split('/')
            .map(|segment| percent_decode_str(segment).decode_utf8_lossy())
            .collect();
        let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
        let body: Body = serde_json::from_slice(body).unwrap_or_default();
        let posted = body.reference_number.as_str();
        let (call, kind, account, reference) = match (method.as_str(), &segments[..]) {
            ("POST", ["v1.0" | "v1.1", "access-token", "b2b"]) => (Call::Token, None, &"", &""),
            ("POST", ["v2.0", "disbursement", account, "inquiry-status"]) => {
                (Call::Inquiry, Some(Kind::Disbursement), account, &posted)
            }
            ("POST", ["v2.0", "ewallet", account, "inquiry-status"]) => {
                (Call::Inquiry, Some(Kind::EwalletPayout), account, &posted)
            }
            ("POST", ["v2.0", "qris", "status", account]) => {
                (Call::Inquiry, Some(Kind::QrisPayout), account, &posted)
            }
            ("GET", ["v2.0", "card", account, "inquiry-status", id]) => {
                (Call::Inquiry, Some(Kind::Card), account, id)
            }
            ("GET", ["v1.0", "transactions" | "va-transactions", account, id]) => {
                (Call::Inquiry, Some(Kind::Va), account, id)
            }
            ("GET", ["v1.0", "qris-dynamic", account, "show", id]) => {
                (Call::Inquiry, Some(Kind::Qris), account, id)
            }
            ("GET", ["v1.0", "ewallet-native", account, "inquiry-status", id]) => {
                (Call::Inquiry, Some(Kind::Ewallet), account, id)
            }
            ("GET", ["v1.0", "va-transactions", account]) => {
                (Call::List, Some(Kind::VaNumber), account, &"")
            }
            ("GET", ["v1.0", "va-transactions", account, "detail-by-va-number", number]) => {
                (Call::List, Some(Kind::VaNumber), account, number)
            }
            ("GET", ["v1.0", "payment-link-histories", account]) => {
                (Call::List, Some(Kind::PaymentLink), account, &"")
            }
            ("GET", ["v1.0", "qris-dynamic", account]) => {
                (Call::List, Some(Kind::Qris), account, &"")
            }
            ("GET", ["v1.0", "ewallet-native-transactions", account]) => {
                (Call::List, Some(Kind::Ewallet), account, &"")
            }
            ("GET", ["v1.0", "disbursement", account]) => {
                (Call::List, Some(Kind::Disbursement), account, &"")
            }
            _ => return None,
        };
        let query: HashMap<_, _> =
            url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
                .into_owned()
                .collect();
        let va_route = if segments[1] == "transactions" {
            VaRoute::Transactions
        } else {
            VaRoute::VaTransactions
        };
        Some(Self {
            call,
            kind,
            account: account.to_string(),
            reference: reference.to_string(),
            page: (call == Call::List)
                .then(|| query.get("page").and_then(|page| page.parse().ok()).unwrap_or(1).max(1)),
            va_route: (kind == Some(Kind::Va)).then_some(va_route),
            query,
            scope: body.scope,
            r#type: body.r#type,
        })
    }

    pub fn is_v2(&self) -> bool {
        self.kind.filter(|_| self.call != Call::List).is_some_and(|kind| match kind {
            Kind::Card | Kind::Disbursement | Kind::EwalletPayout | Kind::QrisPayout => true,
            Kind::Va | Kind::Qris | Kind::Ewallet | Kind::VaNumber | Kind::PaymentLink => false,
        })
    }
}
