-- Drops our rows for the references that the merchant's rows name now. Any other of ours for such a
-- row is an attempt that it has gone on from, unless that was paid and their row is now a new
-- order.
with ours as materialized (
    select o.id, theirs.is_same from reconciler.audit_orders o, lateral (
        select (t.kind, t.reference) = (o.kind, o.reference) as is_same
        from reconciler.audit_orders t
        where (t.source_key, t.source, t.run, t.origin) = (o.source_key, o.source, :run, 'source')
        limit 1) as theirs
    where o.run = :run and o.origin = 'linked'
),
dropped as (
    delete from reconciler.audit_orders where id = any (array(select id from ours where is_same))
)
update reconciler.audit_orders set state = 'superseded'
where id = any (array(select id from ours where not is_same)) and state <> 'paid'
