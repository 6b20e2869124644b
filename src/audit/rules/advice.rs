//! What a person should do about a finding. One that is not certain tells nobody to move money or
//! goods.

use super::finding::{Circumstance::*, Finding, FindingType::*};

impl Finding {
    pub fn with_advice(self) -> Self {
        let advice = self.by_its_circumstances().unwrap_or_else(|| self.by_its_type());
        Self { advice, ..self }
    }

    fn by_its_circumstances(&self) -> Option<&'static str> {
        let is_payout = self.kind.is_payout();
        Some(match (self.r#type, self.circumstance) {
            (PayoutStuck, _) => return None,
            (NotPaidAtSingapay | OrderNotPaid | AmountDiffers, _) if self.resolved_by.is_some() => {
                "An operator decided this order's status. If that decision still holds, accept the \
                 finding."
            }
            (PaidTwice, Some(SameName)) => {
                "Two orders with the same merchant reference and amount were both paid. Find out \
                 whether both were meant."
            }
            (NotPaidAtSingapay, _) if !self.certain => {
                "This order has no payment of its own, but other money on its reference may be for \
                 it. Find out before you act."
            }
            _ if !self.certain => {
                "This payment may be for any of these orders. Ask the payer which, and change \
                 nothing until you know."
            }
            (OrderNotPaid, Some(Refunded)) if is_payout => {
                "The row says that this payout came back, and Singapay says that it did not. Ask \
                 Singapay, and do not pay again."
            }
            (OrderNotPaid, Some(Refunded)) => {
                "The row says that the money was returned, which Singapay does not show. If it was, \
                 accept the finding, and do not return it again."
            }
            (OrderNotPaid | AmountDiffers, Some(AddsUp)) => {
                "The order was paid in parts, which add up to its amount. Nothing is owed either \
                 way. See that the row says paid, and accept the finding."
            }
            (OrderNotPaid | AmountDiffers, Some(Short)) if !is_payout => {
                "The customer paid only a part. Hold the order, and ask for the rest or return that \
                 part."
            }
            (OrderNotPaid | AmountDiffers, Some(Over)) if !is_payout => {
                "The customer paid more than the order's amount. See that the row says paid, and \
                 return the difference."
            }
            _ => return None,
        })
    }

    fn by_its_type(&self) -> &'static str {
        match (self.r#type, self.kind.is_payout()) {
            (NotPaidAtSingapay, false) => {
                "Marked paid, but Singapay has no such money. Stop the delivery, and find out what \
                 marked it."
            }
            (NotPaidAtSingapay, true) => {
                "Marked done, but the payee has no money. Confirm that with Singapay, then correct \
                 the row or pay again."
            }
            (PaidTwice, false) => "The customer paid again. Refund or credit this payment.",
            (PaidTwice, true) => "The payee was paid again. Ask for this payout back.",
            (PayoutStuck, _) => {
                "Marked done, but Singapay has not ended this payout. Ask Singapay, and do not pay \
                 again."
            }
            (OrderNotPaid, false) => {
                "The customer paid, and the order does not say so. Fulfil it or refund it."
            }
            (OrderNotPaid, true) => {
                "The payout went through, and the row does not say so. Correct it, and do not pay \
                 again."
            }
            (AmountDiffers, _) => {
                "Both say paid, for different amounts. Settle the difference, or correct the row."
            }
            (NoOrder, false) => {
                "Money came in for no order. Find the payer in Singapay's dashboard."
            }
            (NoOrder, true) => {
                "Money left with no order. If it went to your own account, add that to \
                 audit.own_bank_accounts. If nobody sent it by hand, change your credentials and \
                 tell Singapay."
            }
        }
    }
}
