//! What works, and would work better.

use strum::VariantArray;

use super::verifier::Verifier;
use crate::{
    config::Action,
    model::{description::describe, kind::Kind, status::Status},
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
                "key {} has no unique index of its own; two rows with one key within `where` are \
                 skipped, and a `then` is given only that key",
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
        for (status, write) in self.source.writes() {
            let has_a_webhook = matches!(status, Status::Success | Status::Failed);
            if has_a_webhook && write.then.is_some() && write.after().is_none() {
                self.advice.push(format!(
                    "write.{status} has a `then` and no `after`: if Singapay's own webhook comes \
                     just after the write, your handler may book the order again. Set after = \
                     \"10m\", or \"0s\" if your handler skips an order that is not pending"
                ));
            }
        }
        if self.source.read.amount.is_none() {
            self.advice
                .push("read.amount is not set, so a success is accepted for any amount".into());
        }
    }
}
