//! Why a payment that may be an order's cannot be given to it. The text is the row's `last_error`.

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Doubt {
    #[strum(to_string = "a payment cannot be tied to this order alone")]
    Shared,
    #[strum(to_string = "a payment in its window went to another order, but may be this one's")]
    Displaced,
    #[strum(to_string = "a payment in its window bears another merchant reference")]
    OtherName,
    #[strum(to_string = "a payment on this number has no time")]
    Undated,
    #[strum(to_string = "a payment may belong to a row on this number that cannot be read")]
    UnreadableRow,
    #[strum(to_string = "a payment just outside its window is nobody's; check the order's times")]
    NearMiss,
    #[strum(to_string = "its payment was made before it; check the order's created_at")]
    TooEarly,
    #[strum(
        to_string = "its payment has settled this order once already, or is in another account"
    )]
    UsedBefore,
    #[strum(to_string = "a payment in its window was made before it had this number")]
    BeforeItsNumber,
    #[strum(to_string = "a payment was refunded that may be this order's or another's")]
    WhoseRefund,
    #[strum(
        to_string = "Singapay's record is over 10 hours older than this order, so it is another \
        payout with the same reference; this one may not have been sent"
    )]
    EarlierPayout,
}
