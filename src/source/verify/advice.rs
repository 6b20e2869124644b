//! What works, and would work better.

use strum::VariantArray;

use super::verifier::Verifier;
use crate::{
    config::Action,
    domain::{description::describe, kind::Kind},
    source::statements::Parts,
};

/// A table larger than this is worth an index on its pending rows.
const LARGE: f32 = 10_000.0;

impl Verifier<'_> {
    pub(super) fn advise(&mut self, parts: &Parts) {
        let Parts { table, key, status, pending, .. } = parts;
        if self.relation.rows > LARGE && !status.indexed {
            self.advice.push(format!(
                "finding pending rows reads all of {table} every few seconds; run: create index \
                 concurrently on {table} ({}) where {pending}",
                key.quoted
            ));
        }
        if !key.is_unique && !self.relation.is_view {
            self.advice.push(format!(
                "key {} has no unique index of its own; a write that matches two rows is refused",
                key.quoted
            ));
        }
        if self.source.success_words().next().is_none() {
            self.advice.push(
                "no word for success is known, so a row that your app marks paid is flagged \
                 conflict; set write.success.status or also_success"
                    .into(),
            );
        }
        let webhooks = self.source.writes().filter(|(_, write)| write.action() == Action::Webhook);
        for (status, _) in webhooks {
            if Kind::VARIANTS.iter().all(|kind| describe(*kind).webhook_for(status).is_none()) {
                self.advice.push(format!(
                    "write.{status}: Singapay sends no webhook for that, so such a row is flagged \
                     unmapped_status; use action = \"update\" or \"none\""
                ));
            }
        }
        if self.source.read.amount.is_none() {
            self.advice
                .push("read.amount is not set, so a success is accepted for any amount".into());
        }
    }
}
