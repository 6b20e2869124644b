//! The one error of this module.

/// The settings, or the command line, cannot be used as they are. It never holds a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(pub String);

macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::config::SettingsError(format!($($message)*)).into()) };
}
pub(crate) use refuse;
