//! How the domain's types cross into Postgres and back.

use std::time::Duration;

use rust_decimal::Decimal;
use serde_json::value::RawValue;
use sqlx::{FromRow, Row, postgres::PgRow, types::Json};

use super::details;
use crate::model::{
    answer::Report,
    channel::AccountChannel,
    entry::{Number, PaymentId},
    kind::{Kind, VaRoute},
    money::Amount,
    pause::{Accounts, Cause},
    problem::{ErrorCode, Problem},
    reading::Reader,
    source_link::{Fingerprint, MappedStatus, SourceLink, SourceState},
    stall::Backlog,
    status::{Review, Status},
    text::Text,
    transaction::{AccountId, Polling, Revision, Terms, Transaction, TransactionId},
    webhook::{Body, Webhook, WebhookState},
};

macro_rules! stored_as {
    ($($name:ty: $stored:ty, |$value:ident| $encode:expr, $decode:expr;)+) => {$(
        impl sqlx::Type<sqlx::Postgres> for $name {
            fn type_info() -> sqlx::postgres::PgTypeInfo {
                <$stored as sqlx::Type<sqlx::Postgres>>::type_info()
            }
        }
        impl sqlx::postgres::PgHasArrayType for $name {
            fn array_type_info() -> sqlx::postgres::PgTypeInfo {
                <$stored as sqlx::postgres::PgHasArrayType>::array_type_info()
            }
        }
        impl sqlx::Encode<'_, sqlx::Postgres> for $name {
            fn encode_by_ref(
                &self,
                buffer: &mut sqlx::postgres::PgArgumentBuffer,
            ) -> Result<sqlx::encode::IsNull, sqlx::error::BoxDynError> {
                let $value = self;
                sqlx::Encode::<sqlx::Postgres>::encode($encode, buffer)
            }
        }
        impl<'r> sqlx::Decode<'r, sqlx::Postgres> for $name {
            fn decode(
                value: sqlx::postgres::PgValueRef<'r>,
            ) -> Result<Self, sqlx::error::BoxDynError> {
                let $value = <$stored as sqlx::Decode<sqlx::Postgres>>::decode(value)?;
                Ok($decode)
            }
        }
    )+};
}

macro_rules! stored_as_word {
    ($($name:ty),+) => { stored_as! { $($name: &str, |word| <&str>::from(word), word.parse()?;)+ } };
}

stored_as_word!(
    Kind,
    Status,
    Review,
    SourceState,
    MappedStatus,
    Cause,
    VaRoute,
    Reader,
    ErrorCode,
    Backlog,
    WebhookState
);
stored_as! {
    TransactionId: i64, |id| id.0, Self(id);
    PaymentId: i64, |id| id.0, Self(id);
    Number: String, |number| number.as_str(), Self::new(&number);
    Revision: i64, |revision| revision.0, Self(revision);
    Amount: Decimal, |amount| amount.0, Self(amount);
    AccountId: String, |account| &account.0, Self(account);
    Fingerprint: String, |fingerprint| &fingerprint.0, Self(fingerprint);
    Text: String, |text| text.as_str(), Self::stored(text);
    Body: Vec<u8>, |body| body.0.as_bytes(), Self(String::from_utf8(body)?);
}

/// Sends a struct that derives `Encode` as a composite type, whose fields it has in the same order.
macro_rules! composite {
    ($name:ty, $stored:literal) => {
        impl sqlx::Type<sqlx::Postgres> for $name {
            fn type_info() -> sqlx::postgres::PgTypeInfo {
                sqlx::postgres::PgTypeInfo::with_name($stored)
            }
        }
        impl sqlx::postgres::PgHasArrayType for $name {
            fn array_type_info() -> sqlx::postgres::PgTypeInfo {
                sqlx::postgres::PgTypeInfo::array_of($stored)
            }
        }
    };
}

/// Postgres counts whole microseconds, and sqlx refuses anything finer.
pub fn interval(span: Duration) -> Duration {
    Duration::new(span.as_secs(), span.subsec_micros() * 1000)
}

pub fn counter(count: impl TryInto<i32>) -> i32 {
    count.try_into().unwrap_or(i32::MAX)
}

/// The list, and whether it names the accounts that are left out.
pub fn accounts(accounts: &Accounts) -> (&[AccountId], bool) {
    match accounts {
        Accounts::Only(accounts) => (accounts, false),
        Accounts::AllBut(accounts) => (accounts, true),
    }
}

impl FromRow<'_, PgRow> for Transaction {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let options: Option<Json<&RawValue>> = row.try_get("options")?;
        let last_error: Option<Text> = row.try_get("last_error")?;
        // Null, or a code of a later release.
        let code = row.try_get("error_code").unwrap_or(ErrorCode::Unknown);
        Ok(Self {
            id: row.try_get("id")?,
            revision: row.try_get("revision")?,
            terms: Terms {
                kind: row.try_get("kind")?,
                reference: row.try_get("reference")?,
                amount: row.try_get("amount")?,
                account: row.try_get("account_id")?,
                merchant_reference: row.try_get("merchant_reference")?,
                expires_at: row.try_get("expires_at")?,
                options: options.map(|options| options.0.get().into()),
            },
            created_at: row.try_get("created_at")?,
            began_at: row.try_get("began_at")?,
            status: row.try_get("status")?,
            review: row.try_get("review_reason")?,
            settled_at: row.try_get("settled_at")?,
            left_at: row.try_get("left_at")?,
            resolved_at: row.try_get("resolved_at")?,
            gateway_status: row.try_get("verdict")?,
            report: report(row)?,
            polling: Polling {
                attempts: count(row, "attempts")?,
                misses: count(row, "misses")?,
                last_checked_at: row.try_get("last_checked_at")?,
                next_check_at: row.try_get("next_check_at")?,
                not_before: row.try_get("not_before")?,
                last_error: last_error.map(|text| Problem { code, text }),
                lease: row.try_get("lease")?,
            },
            source_link: match row.try_get("source")? {
                None => None,
                Some(source) => Some(SourceLink {
                    source,
                    key: row.try_get("source_key")?,
                    state: row.try_get("source_state")?,
                    merchant_status: row.try_get("source_word")?,
                    meaning: row.try_get("source_meaning")?,
                    fingerprint: row.try_get("source_fingerprint")?,
                    write_due_at: row.try_get("write_due_at")?,
                    write_from: row.try_get("write_from")?,
                    write_attempts: count(row, "write_attempts")?,
                    details: details::of(row)?,
                    webhook: webhook(row)?,
                }),
            },
        })
    }
}

fn webhook(row: &PgRow) -> sqlx::Result<Option<Webhook>> {
    let Some(state) = row.try_get("webhook_state")? else { return Ok(None) };
    Ok(Some(Webhook {
        state,
        wait_until: row.try_get("webhook_wait_until")?,
        body: row.try_get("webhook_body")?,
        tries: count(row, "webhook_tries")?,
        refusal: row.try_get("webhook_refusal")?,
    }))
}

/// Of a transaction or a payment.
pub fn report(row: &PgRow) -> sqlx::Result<Report> {
    Ok(Report {
        singapay_id: row.try_get("singapay_id")?,
        singapay_status: row.try_get("singapay_status")?,
        reported_amount: row.try_get("reported_amount")?,
        fee: row.try_get("fee")?,
        failure_code: row.try_get("failure_code")?,
        failure_reason: row.try_get("failure_reason")?,
        finished_at: row.try_get("finished_at")?,
    })
}

pub fn count(row: &PgRow, column: &str) -> sqlx::Result<u32> {
    row.try_get(column).map(i32::unsigned_abs)
}

pub fn channel(row: &PgRow) -> sqlx::Result<AccountChannel> {
    Ok(AccountChannel { kind: row.try_get("kind")?, account: row.try_get("account_id")? })
}

/// The source and key of a row of the merchant's, if it names one.
pub fn merchant_row(row: &PgRow) -> sqlx::Result<Option<(String, String)>> {
    Ok(row.try_get::<Option<_>, _>("source")?.zip(row.try_get("source_key")?))
}
