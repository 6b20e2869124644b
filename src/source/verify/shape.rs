//! Builds the query that shows whether a table is still as it was verified.

use super::verifier::{Verifier, bracketed};
use crate::source::{catalog, table::Shape};

impl Verifier<'_> {
    pub(super) async fn shape(&mut self) -> sqlx::Result<Shape> {
        let (table, read) = (&self.relation.name, &self.source.read);
        let optional = [
            &read.amount,
            &read.account_id,
            &read.merchant_reference,
            &read.created_at,
            &read.expires_at,
        ];
        let expressions =
            [&read.kind, &read.reference].into_iter().chain(optional.into_iter().flatten());
        let types: String = expressions
            .map(|it| format!(", pg_typeof((select {} from {table} limit 0))", bracketed(it)))
            .collect();
        let query = format!(
            "select concat_ws(', ', (
                 select string_agg(concat_ws(' ', attname, atttypid, array(
                         select enumlabel from pg_enum where enumtypid = atttypid order by oid)),
                     ', ' order by attnum)
                 from pg_attribute
                 where attrelid = to_regclass({0}) and attnum > 0 and not attisdropped), (
                 select array(
                     select concat(oid, ' ', xmin) from pg_policy
                     where polrelid = c.oid order by oid)
                 from pg_class c
                 where oid = to_regclass({0}) and row_security_active(oid)){types})",
            catalog::literal(self.conn, table).await?
        );
        Shape::take(self.conn, query.into()).await
    }
}
