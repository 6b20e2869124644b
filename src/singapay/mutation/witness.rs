//! A second reading of a reply, from Singapay's documentation and with none of the readers' code.
//! It does not choose a status: it says whether the reply states one.

use std::fmt;

use rust_decimal::prelude::ToPrimitive;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::model::{money::Amount, status::Status};

const REFERENCES: [&str; 5] =
    ["transaction_id", "reference_number", "id", "va_number", "payment_link_reff_no"];
const AMOUNTS: [&str; 4] = ["amount", "total_amount", "net_amount", "gross_amount"];

/// The transactions in a reply that can be believed.
pub struct Witness(Vec<Fields>);

/// With every value of a repeated key.
#[derive(Default)]
struct Fields(Vec<(String, String)>);

impl Witness {
    pub fn of(http: u16, body: &str) -> Self {
        let top = Fields::of(&mended(body.trim_start_matches('\u{feff}')));
        let codes = top.texts("response_code");
        let codes_are = |these: &[&str]| codes.iter().all(|code| these.contains(&code.as_str()));
        let denies = top.texts("success").iter().any(|success| success == "false");
        let is_believed = match codes.is_empty() {
            _ if http == 429 => false,
            true => !denies && (200..300).contains(&http),
            // These leave the outcome open, unless the data has a status.
            false => {
                codes_are(&["SP000", "SP001", "SP002", "SP005", "SP019"])
                    && !(denies && codes_are(&["SP000"]))
            }
        };
        let records =
            top.values("data").filter(|_| is_believed).flat_map(
                |data| match serde_json::from_str::<Vec<&RawValue>>(data) {
                    Ok(items) => items.iter().map(|item| Fields::of(item.get())).collect(),
                    Err(_) => vec![Fields::of(data)],
                },
            );
        Self(records.collect())
    }

    pub fn states(&self, reference: &str, status: Status, amount: Option<Amount>) -> bool {
        let reference = reference.replace('\u{fffd}', "");
        self.0.iter().any(|record| {
            let mut references = REFERENCES.iter().flat_map(|key| record.texts(key));
            references.any(|named| named.replace(['\0', '\u{fffd}'], "").trim() == reference.trim())
                && record.statuses().contains(&status)
                && amount.is_none_or(|amount| record.has_amount(amount))
        })
    }
}

impl Fields {
    fn of(json: &str) -> Self {
        let mut parser = serde_json::Deserializer::from_str(json);
        let fields = parser.deserialize_map(Self::default());
        fields.ok().filter(|_| parser.end().is_ok()).unwrap_or_default()
    }

    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(name, _)| name == key).map(|(_, value)| value.as_str())
    }

    fn texts(&self, key: &str) -> Vec<String> {
        let given = self.values(key).filter(|value| !["null", r#""""#].contains(value));
        given.map(|value| serde_json::from_str(value).unwrap_or_else(|_| value.into())).collect()
    }

    fn inside(&self, outer: &str, key: &str) -> Vec<String> {
        self.values(outer).flat_map(|value| Self::of(value).texts(key)).collect()
    }

    /// A field that is there twice, saying two things, states neither.
    fn statuses(&self) -> Vec<Status> {
        let fields = [
            self.texts("status"),
            self.texts("status_computed"),
            self.inside("transaction_status", "code"),
        ];
        let agreed = fields.iter().filter(|all| all.iter().all(|one| *one == all[0])).flatten();
        let status = |word: &String| match word.trim().to_lowercase().as_str() {
            "00" | "paid" | "success" | "settled" => Some(Status::Success),
            "04" | "refunded" => Some(Status::Refunded),
            "05" | "cancelled" | "canceled" => Some(Status::Cancelled),
            "06" | "07" | "failed" => Some(Status::Failed),
            "expired" => Some(Status::Expired),
            _ => None,
        };
        agreed.filter_map(status).collect()
    }

    fn has_amount(&self, amount: Amount) -> bool {
        let wanted = amount.0.to_f64().unwrap();
        let figures = AMOUNTS.iter().flat_map(|key| [self.texts(key), self.inside(key, "value")]);
        let mut figures = figures.flatten().filter_map(|figure| figure.trim().parse::<f64>().ok());
        figures.any(|figure| (figure - wanted).abs() <= 0.005 + wanted * 1e-12)
    }
}

impl<'de> Visitor<'de> for Fields {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<String, &RawValue>()? {
            self.0.push((key, value.get().into()));
        }
        Ok(self)
    }
}

/// serde refuses a key with a control character or half of a surrogate pair, which harm no field.
fn mended(json: &str) -> String {
    let json = json.replace(|c: char| c < ' ', " ").replace(r"\ud800", r"\ufffd");
    let halves = "89abcdefABCDEF".chars().map(|digit| format!(r"\ud{digit}"));
    halves.fold(json, |json, half| json.replace(&half, r"\ue0"))
}
