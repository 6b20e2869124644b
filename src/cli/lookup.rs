//! Finds the one transaction that a person means.

use anyhow::{Context, anyhow, bail};
use sqlx::PgConnection;

use super::output::{one_of, or_blank, printable, rupiah, table, time};
use crate::{
    domain::{
        Time,
        audit::Finding,
        kind::Kind,
        transaction::{AccountId, Transaction, TransactionId},
    },
    store::{
        audit::findings,
        lookup::{self, Search},
        payments::StoredPayment,
        rows,
    },
};

#[derive(clap::Args)]
pub struct Which {
    /// The transaction's reference; failing that, its merchant_reference or Singapay's id
    reference: String,
    /// When several share the reference: the one of this kind
    #[arg(long, value_parser = one_of::<Kind>(), hide_possible_values = true)]
    kind: Option<Kind>,
    /// When several share the reference: the one with this account_id
    #[arg(long)]
    account: Option<String>,
    /// When several share the reference: the one with this id
    #[arg(long)]
    id: Option<i64>,
}

impl Which {
    pub async fn find(&self, conn: &mut PgConnection) -> anyhow::Result<Transaction> {
        self.try_find(conn).await?.ok_or_else(|| self.not_found())
    }

    pub fn not_found(&self) -> anyhow::Error {
        let reference = printable(&self.reference);
        anyhow!("no transaction matches {reference}; it was never tracked, or its row was skipped")
    }

    /// What our copy of the lists holds under this reference.
    pub async fn payments(&self, conn: &mut PgConnection) -> sqlx::Result<Vec<StoredPayment>> {
        let account = self.account.clone().map(AccountId);
        match self.id {
            Some(_) => Ok(Vec::new()),
            None => lookup::payments(conn, &self.reference, self.kind, account.as_ref()).await,
        }
    }

    pub async fn findings(&self, conn: &mut PgConnection) -> sqlx::Result<Vec<Finding>> {
        let mut found = findings::named(conn, &self.reference).await?;
        found.retain(|it| self.id.is_none() && self.kind.is_none_or(|kind| kind == it.kind));
        Ok(found)
    }

    pub async fn try_find(&self, conn: &mut PgConnection) -> anyhow::Result<Option<Transaction>> {
        let account = self.account.clone().map(AccountId);
        let search = Search {
            reference: &self.reference,
            kind: self.kind,
            account: account.as_ref(),
            id: self.id.map(TransactionId),
        };
        let (mut found, reference) =
            (lookup::transactions(conn, &search).await?, printable(&self.reference));
        if found.len() > 1 {
            let candidates = found.iter().map(|row| {
                let terms = &row.terms;
                [
                    row.id.0.to_string(),
                    terms.kind.to_string(),
                    or_blank(terms.account.as_ref()),
                    or_blank(terms.merchant_reference.as_ref()),
                    rupiah(terms.amount),
                    row.status.to_string(),
                    time(Some(row.created_at)),
                ]
            });
            let candidates = table(
                &[">ID", "KIND", "ACCOUNT", "MERCHANT REFERENCE", ">AMOUNT", "STATUS", "CREATED"],
                candidates,
            );
            bail!(
                "{} transactions match {reference}; choose one with --id, --kind or \
                 --account\n{candidates}",
                found.len()
            );
        }
        Ok(found.pop())
    }

    /// As `find`, locked for the transaction on `conn`, with the database's clock.
    pub async fn lock(&self, conn: &mut PgConnection) -> anyhow::Result<(Transaction, Time)> {
        let id = self.find(conn).await?.id;
        rows::lock(conn, id)
            .await
            .context("cannot lock the transaction; try again")?
            .context("the transaction has just been deleted")
    }
}
