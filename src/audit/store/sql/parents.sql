-- For each clue, the one order that it points to: the row that it was an attempt of, or else the
-- order that bears its name, or whose own entry does.
with clues as materialized (
    select index, their_row ->> 0 as source, their_row ->> 1 as source_key, name
    from jsonb_to_recordset(:clues) as clue (index integer, their_row jsonb, name text)
),
names as materialized (select array(select name from clues where name is not null) as names),
named as materialized (
    select name, min(id) as id from (
        select name, id from reconciler.audit_orders
        where run = :run and name in (select unnest(names) from names)
            and origin in ('own', 'source') and kind = any (:kinds)
        union
        select p.merchant_reference, o.id from reconciler.payments p, lateral (
            select id from reconciler.audit_orders
            where (run, kind, account_id, reference) = (:run, p.kind, p.account_id, p.reference)
                and origin in ('own', 'source') offset 0) as o
        where p.listed_at between :from and :to and p.kind = any (:kinds)
            and p.merchant_reference in (select unnest(names) from names)
    ) as bearers
    group by name having count(*) = 1
),
by_name as materialized (select coalesce(jsonb_object_agg(name, id), '{}') as ids from named)
select index, o.*,
    exists (
        select from reconciler.payments
        where (reference, kind, account_id, status) = (o.reference, o.kind, o.account_id, 'success')
        offset 0)
    or exists (
        select from reconciler.payments
        where (entry_id, account_id, status) = (o.reference, o.account_id, 'success')
            and o.kind = 'va' offset 0) as has_payment
from clues c, by_name, lateral (
    select * from reconciler.audit_orders
    where (source_key, source, run, origin) = (c.source_key, c.source, :run, 'source')
    union all
    select * from reconciler.audit_orders where id = (ids ->> c.name)::bigint and c.source is null
    limit 1) as o
