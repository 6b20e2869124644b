//! How the domain's types cross into Postgres and back.

use std::time::Duration;

use rust_decimal::Decimal;
use sqlx::{
    Decode, Encode, FromRow, Postgres, Row, Type,
    encode::IsNull,
    error::BoxDynError,
    postgres::{PgArgumentBuffer, PgHasArrayType, PgRow, PgTypeInfo, PgValueRef},
};

use crate::domain::{
    answer::Report,
    invoice::{Number, PaymentId},
    kind::{Kind, VaRoute},
    lists::Reader,
    money::Amount,
    pause::{Accounts, Cause},
    problem::{ErrorCode, Problem},
    source_row::{Fingerprint, SourceRow, SourceState, WordMeaning},
    status::{Review, Status},
    text::Text,
    transaction::{AccountId, Polling, Revision, Terms, Transaction, TransactionId},
};

macro_rules! stored_as {
    ($($name:ty: $stored:ty, |$value:ident| $encode:expr, $decode:expr;)+) => {$(
        impl Type<Postgres> for $name {
            fn type_info() -> PgTypeInfo {
                <$stored as Type<Postgres>>::type_info()
            }
        }
        impl PgHasArrayType for $name {
            fn array_type_info() -> PgTypeInfo {
                <$stored>::array_type_info()
            }
        }
        impl Encode<'_, Postgres> for $name {
            fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
                let $value = self;
                Encode::<Postgres>::encode($encode, buffer)
            }
        }
        impl<'r> Decode<'r, Postgres> for $name {
            fn decode(value: PgValueRef<'r>) -> Result<Self, BoxDynError> {
                let $value = <$stored as Decode<Postgres>>::decode(value)?;
                Ok($decode)
            }
        }
    )+};
}

macro_rules! stored_as_word {
    ($($name:ty),+) => { stored_as! { $($name: &str, |word| <&str>::from(word), word.parse()?;)+ } };
}

stored_as_word!(Kind, Status, Review, SourceState, WordMeaning, Cause, VaRoute, Reader, ErrorCode);
stored_as! {
    TransactionId: i64, |id| id.0, Self(id);
    PaymentId: i64, |id| id.0, Self(id);
    Number: String, |number| number.as_str(), Self::new(&number);
    Revision: i64, |revision| revision.0, Self(revision);
    Amount: Decimal, |amount| amount.0, Self(amount);
    AccountId: String, |account| &account.0, Self(account);
    Fingerprint: String, |fingerprint| &fingerprint.0, Self(fingerprint);
    Text: String, |text| text.as_str(), Self::stored(text);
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

fn problem(text: Option<Text>, code: Option<ErrorCode>) -> Option<Problem> {
    Some(Problem { code: code.unwrap_or(ErrorCode::Unknown), text: text? })
}

/// By position, in the order of `columns!`: looking names up costs more than decoding does.
impl FromRow<'_, PgRow> for Transaction {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let mut position = 0;
        macro_rules! next {
            () => {{
                position += 1;
                row.try_get(position - 1)?
            }};
        }
        let count = |count: i32| count.unsigned_abs();
        Ok(Self {
            id: next!(),
            revision: next!(),
            terms: Terms {
                kind: next!(),
                reference: next!(),
                amount: next!(),
                account: next!(),
                merchant_reference: next!(),
                expires_at: next!(),
                options: next!(),
            },
            created_at: next!(),
            began_at: next!(),
            status: next!(),
            review: next!(),
            settled_at: next!(),
            left_at: next!(),
            resolved_at: next!(),
            verdict: next!(),
            report: Report {
                singapay_id: next!(),
                singapay_status: next!(),
                reported_amount: next!(),
                fee: next!(),
                failure_code: next!(),
                failure_reason: next!(),
                finished_at: next!(),
            },
            polling: Polling {
                attempts: count(next!()),
                misses: count(next!()),
                last_checked_at: next!(),
                next_check_at: next!(),
                not_before: next!(),
                last_error: problem(next!(), next!()),
                lease: next!(),
            },
            source_row: match next!() {
                None => None,
                Some(source) => Some(SourceRow {
                    source,
                    key: next!(),
                    state: next!(),
                    word: next!(),
                    standing: next!(),
                    fingerprint: next!(),
                    write_due_at: next!(),
                    write_attempts: count(next!()),
                }),
            },
        })
    }
}
