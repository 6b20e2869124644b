//! Each kind, described once: how it is asked about, listed, read and announced. Other code asks
//! the description, and does not name the kind. SQL has its part in three functions, which the test
//! below holds to it.

use std::time::Duration;

use strum::VariantArray;

use super::{
    kind::{Kind, VaRoute},
    status::Status,
};

pub struct Description {
    pub inquiry: Inquiry,
    pub list: Option<List>,
    /// The kind whose list has these transactions too, under their `id`.
    pub listed_as: Option<Kind>,
    /// What `polling.interval` is raised to, unless the kind has a setting of its own.
    pub least_interval: Duration,
    /// The field that repeats our reference.
    pub reference: &'static str,
    /// The field with Singapay's own id.
    pub id: &'static str,
    pub status: StatusStyle,
    pub absence: Absence,
    pub net: &'static str,
    pub gross: &'static str,
    /// The fields that add up to the fee.
    pub fee: &'static [&'static str],
    pub finished: &'static [&'static str],
    pub webhook: Option<WebhookShape>,
}

/// The webhooks that Singapay documents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WebhookShape {
    MoneyIn(MoneyIn),
    MoneyOut(MoneyOut),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoneyIn {
    Va,
    Qris,
    Ewallet,
    Link,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoneyOut {
    Bank,
    Ewallet,
    Qris,
}

/// In a path, `{account}` and `{reference}` stand for one segment each.
pub enum Inquiry {
    Get(&'static str),
    /// As `Get`, where the reference is a number.
    GetById(&'static str),
    GetByRoute(fn(VaRoute) -> &'static str),
    /// The reference travels in the body.
    Post(&'static str),
    PostWithQrisOptions(&'static str),
    /// Only its list knows.
    None {
        /// Its reference may have served other customers before, and will again. A payment on it is
        /// then not an order's merely for being the only one.
        reference_is_reused: bool,
    },
}

pub struct List {
    pub path: &'static str,
    /// Only the audit reads it.
    pub is_for_audit: bool,
    /// The field for when an entry was listed. With `_from` or `_to` it is also a filter.
    pub listed: &'static str,
    /// `None` if it has no filter.
    pub times: Option<TimeStyle>,
    /// The filter for one number's entries.
    pub by_number: Option<&'static str>,
    /// When the payment was made, best field first.
    pub made: &'static [&'static str],
    /// When an open attempt ends. Without this field an open entry has no end.
    pub attempt_ends: Option<&'static str>,
    pub merchant_reference: Option<&'static str>,
}

#[derive(Clone, Copy)]
pub enum TimeStyle {
    Milliseconds,
    Iso,
    Jakarta,
    /// With no zone.
    JakartaIso,
}

#[derive(Clone, Copy)]
pub enum StatusStyle {
    /// `transaction_status.code`
    Code,
    /// `status` and `status_computed`
    Word,
}

/// How a route says that there is no such transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Absence {
    /// SP008 or SP009. A 404 with no code is then about the route.
    Code,
    /// A 404 in Singapay's own envelope will do.
    Bare404,
}

fn money_in(webhook: Option<MoneyIn>, inquiry: Inquiry) -> Description {
    Description {
        inquiry,
        list: None,
        listed_as: None,
        least_interval: Duration::ZERO,
        reference: "transaction_id",
        id: "transaction_id",
        status: StatusStyle::Word,
        absence: Absence::Bare404,
        net: "amount",
        gross: "total_amount",
        fee: &["fees"],
        finished: &["processed_timestamp"],
        webhook: webhook.map(WebhookShape::MoneyIn),
    }
}

fn money_out(webhook: MoneyOut, inquiry: Inquiry) -> Description {
    Description {
        webhook: Some(WebhookShape::MoneyOut(webhook)),
        reference: "reference_number",
        status: StatusStyle::Code,
        absence: Absence::Code,
        net: "net_amount",
        gross: "gross_amount",
        fee: &["fee"],
        ..money_in(None, inquiry)
    }
}

impl Description {
    /// The webhook that Singapay is known to send for this status, if any.
    pub fn webhook_for(&self, status: Status) -> Option<WebhookShape> {
        self.webhook.filter(|shape| match shape {
            WebhookShape::MoneyIn(_) => status == Status::Success,
            WebhookShape::MoneyOut(_) => matches!(status, Status::Success | Status::Failed),
        })
    }
}

impl Kind {
    /// An invoice has no transaction to ask about until somebody pays it, so it is settled from
    /// Singapay's lists. In SQL this is `reconciler.is_invoice`.
    pub fn is_invoice(self) -> bool {
        matches!(describe(self).inquiry, Inquiry::None { .. })
    }

    pub fn reuses_reference(self) -> bool {
        matches!(describe(self).inquiry, Inquiry::None { reference_is_reused: true })
    }

    /// Whether its pending rows are answered from a list. In SQL this is `reconciler.has_list`.
    pub fn has_list(self) -> bool {
        describe(self).list.is_some_and(|list| !list.is_for_audit)
    }

    /// The kind whose list has its transactions, if any has.
    pub fn list_kind(self) -> Option<Self> {
        let described = describe(self);
        described.list.map(|_| self).or(described.listed_as)
    }

    /// The other kind that its list has the transactions of, if any.
    pub fn listed_with(self) -> Option<Self> {
        Self::VARIANTS.iter().copied().find(|other| describe(*other).listed_as == Some(self))
    }

    pub fn is_listed(self) -> bool {
        self.list_kind().is_some()
    }

    pub fn is_payout(self) -> bool {
        matches!(describe(self).status, StatusStyle::Code)
    }

    /// Whether its list can be asked for one number's entries.
    pub fn lists_by_number(self) -> bool {
        describe(self).list.is_some_and(|list| list.by_number.is_some())
    }

    pub fn has_two_routes(self) -> bool {
        matches!(describe(self).inquiry, Inquiry::GetByRoute(_))
    }
}

pub fn describe(kind: Kind) -> Description {
    match kind {
        Kind::Card => Description {
            absence: Absence::Code,
            finished: &["completed_at", "failed_at"],
            ..money_in(None, Inquiry::Get("/api/v2.0/card/{account}/inquiry-status/{reference}"))
        },
        Kind::Va => Description {
            listed_as: Some(Kind::VaNumber),
            ..money_in(
                Some(MoneyIn::Va),
                Inquiry::GetByRoute(|route| match route {
                    VaRoute::VaTransactions => "/api/v1.0/va-transactions/{account}/{reference}",
                    VaRoute::Transactions => "/api/v1.0/transactions/{account}/{reference}",
                }),
            )
        },
        Kind::Disbursement => Description {
            list: Some(List {
                path: "/api/v1.0/disbursement/{account}",
                is_for_audit: true,
                listed: "post_timestamp",
                times: None,
                by_number: None,
                attempt_ends: None,
                made: &["post_timestamp", "created_at", "processed_timestamp"],
                merchant_reference: None,
            }),
            ..money_out(
                MoneyOut::Bank,
                Inquiry::Post("/api/v2.0/disbursement/{account}/inquiry-status"),
            )
        },
        Kind::EwalletPayout => Description {
            // Singapay asks for minutes between these checks.
            least_interval: Duration::from_secs(120),
            net: "amount",
            fee: &["fee_amount"],
            ..money_out(
                MoneyOut::Ewallet,
                Inquiry::Post("/api/v2.0/ewallet/{account}/inquiry-status"),
            )
        },
        Kind::QrisPayout => money_out(
            MoneyOut::Qris,
            Inquiry::PostWithQrisOptions("/api/v2.0/qris/status/{account}"),
        ),
        Kind::Qris => Description {
            list: Some(List {
                path: "/api/v1.0/qris-dynamic/{account}",
                listed: "created_at",
                times: Some(TimeStyle::Jakarta),
                is_for_audit: false,
                by_number: None,
                attempt_ends: None,
                made: &["created_at"],
                merchant_reference: Some("merchant_reff_no"),
            }),
            reference: "id",
            id: "id",
            fee: &["vendor_fee", "our_margin"],
            ..money_in(
                Some(MoneyIn::Qris),
                Inquiry::GetById("/api/v1.0/qris-dynamic/{account}/show/{reference}"),
            )
        },
        Kind::Ewallet => Description {
            list: Some(List {
                path: "/api/v1.0/ewallet-native-transactions/{account}",
                is_for_audit: true,
                listed: "created_at",
                times: Some(TimeStyle::JakartaIso),
                by_number: None,
                attempt_ends: None,
                made: &["created_at"],
                merchant_reference: Some("merchant_reff_no"),
            }),
            reference: "id",
            id: "id",
            fee: &["merchant_fee"],
            ..money_in(
                Some(MoneyIn::Ewallet),
                Inquiry::GetById("/api/v1.0/ewallet-native/{account}/inquiry-status/{reference}"),
            )
        },
        Kind::VaNumber => Description {
            list: Some(List {
                path: "/api/v1.0/va-transactions/{account}",
                listed: "post_timestamp",
                by_number: Some("va_number"),
                attempt_ends: None,
                times: Some(TimeStyle::Milliseconds),
                is_for_audit: false,
                made: &["post_timestamp", "processed_timestamp"],
                merchant_reference: Some("merchant_reff_no"),
            }),
            reference: "va_number",
            ..money_in(Some(MoneyIn::Va), Inquiry::None { reference_is_reused: true })
        },
        Kind::PaymentLink => Description {
            list: Some(List {
                path: "/api/v1.0/payment-link-histories/{account}",
                listed: "created_at",
                by_number: None,
                attempt_ends: Some("expired_at"),
                times: Some(TimeStyle::Iso),
                is_for_audit: false,
                made: &["payment_date", "processed_timestamp", "created_at"],
                merchant_reference: None,
            }),
            // Not `reff_no`, which is the attempt's own.
            reference: "payment_link_reff_no",
            id: "id",
            finished: &["payment_date", "processed_timestamp"],
            ..money_in(Some(MoneyIn::Link), Inquiry::None { reference_is_reused: false })
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The kinds in the first `kind in (...)` after the last `marker`, in any migration.
    fn in_sql(marker: &str) -> Vec<Kind> {
        let migrator = sqlx::migrate!();
        let sql: String = migrator.iter().map(|migration| migration.sql.as_str()).collect();
        let (_, definition) = sql.rsplit_once(marker).unwrap();
        let list = definition.split_once("kind in (").unwrap().1.split_once(')').unwrap().0;
        let mut kinds =
            Vec::from_iter(list.split('\'').skip(1).step_by(2).map(|it| it.parse().unwrap()));
        kinds.sort();
        kinds
    }

    #[test]
    fn the_schema_agrees_with_the_descriptions() {
        let those = |is: fn(Kind) -> bool| {
            Vec::from_iter(Kind::VARIANTS.iter().copied().filter(|kind| is(*kind)))
        };
        assert_eq!(in_sql("kind_is_known check"), Kind::VARIANTS);
        assert_eq!(in_sql("function reconciler.reuses_reference("), those(Kind::reuses_reference));
        assert_eq!(in_sql("function reconciler.is_invoice("), those(Kind::is_invoice));
        assert_eq!(in_sql("function reconciler.has_list("), those(Kind::has_list));
    }
}
