//! Why Postgres cannot be used at all, as opposed to refusing one statement.

use std::io;

use sqlx::postgres::{PgDatabaseError, PgSeverity};

use super::tls;
use crate::model::text::Text;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{error}; {fix}")]
pub struct Outage {
    pub cause: OutageCause,
    pub error: Text,
    pub fix: &'static str,
}

/// Displayed as the end of "Postgres ...".
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum OutageCause {
    #[strum(to_string = "is away")]
    Away,
    #[strum(to_string = "does not answer")]
    Silent,
    #[strum(to_string = "is read-only")]
    ReadOnly,
    #[strum(to_string = "is out of disk or memory")]
    OutOfRoom,
    #[strum(to_string = "has no connection to spare")]
    Crowded,
    #[strum(to_string = "refuses the login")]
    LoginRefused,
    #[strum(to_string = "cannot be reached over TLS")]
    Tls,
    #[strum(to_string = "cannot be used as database.url names it")]
    BadAddress,
}

/// PgBouncer gives all of its errors one code, so only their text tells them apart.
const FROM_A_POOLER: [(&str, OutageCause); 9] = [
    ("pooling mode", OutageCause::BadAddress),
    ("unsupported startup parameter", OutageCause::BadAddress),
    ("authentication", OutageCause::LoginRefused),
    ("no such", OutageCause::LoginRefused),
    ("does not exist", OutageCause::LoginRefused),
    ("login rejected", OutageCause::LoginRefused),
    ("ssl required", OutageCause::LoginRefused),
    ("no more connections", OutageCause::Crowded),
    ("query_wait_timeout", OutageCause::Crowded),
];

impl OutageCause {
    pub fn saying(self, error: impl AsRef<str>) -> Outage {
        Outage { cause: self, error: Text::new(error), fix: self.fix() }
    }

    fn fix(self) -> &'static str {
        match self {
            Self::Away => "check that Postgres is running, and that database.url leads to it",
            Self::Silent => "check the server's load and the network to it",
            Self::ReadOnly => {
                "point database.url at the primary, or turn default_transaction_read_only off"
            }
            Self::OutOfRoom => "give the database's server more disk space or memory",
            Self::Crowded => {
                "each replica opens up to 8 connections; raise the connection limit of the role \
                 or the database, max_connections, or the pooler's pool size"
            }
            Self::LoginRefused => {
                "check the user, password, database and sslmode in database.url, and the server's \
                 or pooler's rules for who may connect"
            }
            Self::Tls => "check the server's TLS settings, and sslmode in database.url",
            Self::BadAddress => {
                "connect to Postgres directly, or through PgBouncer with pool_mode = session and \
                 no `options` in the URL"
            }
        }
    }
}

impl Outage {
    pub fn silence() -> Self {
        OutageCause::Silent.saying("Postgres did not answer in time")
    }

    /// For an error on a connection that was open.
    pub fn of(error: &sqlx::Error) -> Option<Self> {
        match error {
            sqlx::Error::Io(error) => {
                Some(match error.get_ref().and_then(|it| it.downcast_ref()) {
                    Some::<&Self>(outage) => outage.clone(),
                    None => OutageCause::Away.saying(error.to_string()),
                })
            }
            sqlx::Error::Protocol(error) => Some(OutageCause::Away.saying(error)),
            sqlx::Error::Database(error) => {
                let error = error.try_downcast_ref::<PgDatabaseError>()?;
                let text = Text::without_numbers(error.message());
                Some(cause_of(error)?.saying(text.as_str()))
            }
            _ => None,
        }
    }

    /// Whatever keeps a connection from opening is an outage.
    pub fn of_login(error: &sqlx::Error) -> Self {
        if let Some((text, fix)) = tls::explain(error) {
            return Self { fix, ..OutageCause::Tls.saying(text) };
        }
        let refusal = error.as_database_error().map(|refusal| refusal.message().to_owned());
        match (error, Self::of(error)) {
            (sqlx::Error::Protocol(text), _) if text.contains("authentication") => {
                OutageCause::LoginRefused.saying(text)
            }
            (_, Some(outage)) => outage,
            // The role's own statement_timeout holds until ours is set.
            (sqlx::Error::Database(error), _) if error.code().as_deref() == Some("57014") => {
                OutageCause::Silent.saying(error.message())
            }
            _ => OutageCause::LoginRefused.saying(refusal.unwrap_or_else(|| error.to_string())),
        }
    }
}

fn cause_of(error: &PgDatabaseError) -> Option<OutageCause> {
    let ends_session = matches!(error.severity(), PgSeverity::Fatal | PgSeverity::Panic);
    match error.code() {
        "08P01" => {
            let message = error.message().to_lowercase();
            let known = FROM_A_POOLER.iter().find(|(text, _)| message.contains(text));
            Some(known.map_or(OutageCause::Away, |(_, cause)| *cause))
        }
        "25006" => Some(OutageCause::ReadOnly),
        "53300" => Some(OutageCause::Crowded),
        code if code.starts_with("53") => Some(OutageCause::OutOfRoom),
        // Refused at the door: the role, the database, the right to connect, a start-up option.
        code if ["28", "3D", "42", "22", "0A"].iter().any(|it| code.starts_with(it)) => None,
        // The merchant's own SQL can raise a connection's error, about some other server.
        _ => ends_session.then_some(OutageCause::Away),
    }
}

impl From<Outage> for sqlx::Error {
    fn from(outage: Outage) -> Self {
        io::Error::other(outage).into()
    }
}
