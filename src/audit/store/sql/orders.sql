-- The orders under some references: those made :since or due, and the :newest of any age.
select o.* from unnest(:references::text[]) as wanted (reference), lateral (
    select b.*, row_number() over (order by created_at desc) as newness,
        exists (
            select from reconciler.audit_due d
            where (d.kind, d.account_id, d.reference, d.order_name) = (:kind, :account,
                wanted.reference, reconciler.name_of(b.source, b.source_key, b.transaction_id))
            offset 0) as is_due
    from reconciler.books b
    where b.reference = wanted.reference and b.kind = :kind and b.account_id = any (:spellings)
) as o
where created_at >= :since or is_due or newness <= :newest
