//! What Singapay's webhook says of a transaction, beyond its `Report`.

use serde::{Deserialize, Serialize};

use super::{Time, money::Amount, status::Status};

/// An allow-list in which nothing names a person. A handler looks orders up by these, so they are
/// kept as they were written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Details {
    /// The status that they came with.
    pub status: Status,
    pub status_description: Option<String>,
    pub posted_at: Option<Time>,
    pub processed_at: Option<Time>,
    pub gross: Option<Amount>,
    pub net: Option<Amount>,
    pub balance_after: Option<Amount>,
    /// Set only when it is not IDR.
    pub foreign_currency: Option<String>,
    pub fee_name: Option<String>,
    /// Singapay's own reference.
    pub reff_no: Option<String>,
    /// The merchant's, for the transaction or for its VA or link.
    pub merchant_reff_no: Option<String>,
    /// The code of the bank or the e-wallet.
    pub provider: Option<String>,
    pub va_number: Option<String>,
    pub link_id: Option<String>,
    pub link_amount: Option<Amount>,
    pub qr_string: Option<String>,
    pub qris_type: Option<String>,
    pub qris_scope: Option<String>,
    pub payment_event_id: Option<String>,
    pub vendor_reference_no: Option<String>,
}
