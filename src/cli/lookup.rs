//! Finds the one transaction that a person means.

use anyhow::{anyhow, bail};
use sqlx::PgConnection;

use super::output::{one_of, or_blank, printable, rupiah, table, time};
use crate::{
    audit::{rules::Finding, store::findings},
    books::payments::StoredPayment,
    config::Settings,
    model::{
        kind::Kind,
        transaction::{AccountId, Transaction, TransactionId},
    },
    ops::lookup::{self, Case, Search},
};

#[derive(clap::Args)]
pub struct Which {
    /// The transaction's reference, its merchant_reference, Singapay's id or your row's key
    reference: Option<String>,
    /// Only this kind
    #[arg(long, value_parser = one_of::<Kind>(), hide_possible_values = true)]
    pub kind: Option<Kind>,
    /// Only this account; a row that names none is in the default one
    #[arg(long)]
    account: Option<String>,
    /// The transaction with this id
    #[arg(long)]
    id: Option<i64>,
}

impl Which {
    pub fn names_one(&self) -> bool {
        self.reference.is_some() || self.id.is_some()
    }

    pub fn account(&self) -> Option<AccountId> {
        self.account.clone().map(AccountId)
    }

    /// The text to search by, unless the search is for a row of ours.
    fn text(&self) -> Option<&str> {
        self.reference.as_deref().filter(|_| self.id.is_none())
    }

    fn name(&self) -> String {
        self.reference.as_deref().map_or_else(|| format!("id {}", or_blank(self.id)), printable)
    }

    pub async fn find(
        &self,
        conn: &mut PgConnection,
        settings: &Settings,
    ) -> anyhow::Result<Transaction> {
        match self.try_find(conn, settings, Case::Exact).await? {
            Some(row) => Ok(row),
            None => Err(self.not_found(conn).await),
        }
    }

    pub async fn not_found(&self, conn: &mut PgConnection) -> anyhow::Error {
        let near = match self.text() {
            Some(text) => lookup::near(conn, text).await.unwrap_or_default(),
            None => Vec::new(),
        };
        let offer =
            (!near.is_empty()).then(|| format!(". These come near:\n{}", candidates(&near)));
        let why = match self.kind.is_some() || self.account.is_some() {
            true => "try it without --kind and --account",
            false => "it was never tracked, or its row was skipped",
        };
        anyhow!("no transaction matches {}; {why}{}", self.name(), or_blank(offer))
    }

    /// What our copy of the lists holds under this reference.
    pub async fn payments(&self, conn: &mut PgConnection) -> sqlx::Result<Vec<StoredPayment>> {
        let Some(text) = self.text() else { return Ok(Vec::new()) };
        lookup::payments(conn, text, self.kind, self.account().as_ref()).await
    }

    pub async fn findings(&self, conn: &mut PgConnection) -> sqlx::Result<Vec<Finding>> {
        let Some(text) = self.text() else { return Ok(Vec::new()) };
        let mut found = findings::named(conn, text).await?;
        found.retain(|it| {
            self.kind.is_none_or(|kind| kind == it.kind)
                && self.account.as_ref().is_none_or(|account| *account == it.account_id.0)
        });
        Ok(found)
    }

    pub async fn try_find(
        &self,
        conn: &mut PgConnection,
        settings: &Settings,
        case: Case,
    ) -> anyhow::Result<Option<Transaction>> {
        let (account, id) = (self.account(), self.id.map(TransactionId));
        let search = Search {
            text: self.reference.as_deref(),
            case,
            kind: self.kind,
            account: account.as_ref(),
            default_account: &settings.default_account,
            id,
        };
        let mut found = lookup::transactions(conn, &search).await?;
        if found.len() > 1 {
            bail!(
                "{} transactions match {}; choose one with --id, --kind or --account\n{}",
                found.len(),
                self.name(),
                candidates(&found)
            );
        }
        Ok(found.pop())
    }
}

fn candidates(rows: &[Transaction]) -> String {
    let lines = rows.iter().map(|row| {
        let terms = &row.terms;
        [
            row.id.0.to_string(),
            terms.kind.to_string(),
            terms.reference.clone(),
            or_blank(terms.account.as_ref()),
            or_blank(terms.merchant_reference.as_ref()),
            or_blank(row.source_link.as_ref().map(|source_link| &source_link.key)),
            or_blank(row.report.singapay_id.as_ref()),
            rupiah(terms.amount),
            row.status.to_string(),
            time(Some(row.created_at)),
        ]
    });
    table(
        &[
            ">ID",
            "KIND",
            "REFERENCE",
            "ACCOUNT",
            "MERCHANT REFERENCE",
            "YOUR KEY",
            "SINGAPAY'S ID",
            ">AMOUNT",
            "STATUS",
            "CREATED",
        ],
        lines,
    )
}
