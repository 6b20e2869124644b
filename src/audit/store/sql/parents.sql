-- For each clue, the one order that it points to: the row that it was an attempt of, or else the
-- order that bears its name, or whose own entry does.
with clues as materialized (
    select index, merchant_row ->> 0 as source, merchant_row ->> 1 as source_key, name
    from jsonb_to_recordset(:clues) as clue (index integer, merchant_row jsonb, name text)
),
names as materialized (select array(select name from clues where name is not null) as names),
bearers as materialized (
    select merchant_reference as name, kind, reconciler.trimmed(reference) as reference,
        reconciler.name_of(null, null, id) as order_name
    from reconciler.transactions
    where source is null and created_at between :from and :to and kind = any (:kinds)
        and merchant_reference in (select unnest(names) from names)
    union
    select merchant_reference, kind, number, reconciler.name_of(source, source_key, null)
    from reconciler.merchant_orders
    where coalesce(created_at between :from and :to, true) and kind = any (:kinds)
        and books_meaning is not null and not is_replaced
        and merchant_reference in (select unnest(names) from names)
    union
    select p.merchant_reference, p.kind, p.reference, o.order_name
    from reconciler.payments p, lateral (
        select reconciler.name_of(source, source_key, transaction_id) as order_name
        from reconciler.books b
        where b.reference = p.reference and b.kind = p.kind and is_latest
            and coalesce(nullif(b.account_id, ''), :default) = p.account_id
        offset 0) as o
    where coalesce(p.listed_at, p.made_at) between :from and :to and p.kind = any (:kinds)
        and p.merchant_reference in (select unnest(names) from names)
),
pointed as materialized (
    select index, kind, reference, order_name
    from clues join (select *, count(*) over (partition by name) from bearers) as b using (name)
    where count = 1
    union all
    select index, m.kind, m.number, reconciler.name_of(c.source, c.source_key, null)
    from clues c, lateral (
        select kind, number from reconciler.merchant_orders
        where (source_key, source) = (c.source_key, c.source) and not is_replaced offset 0) as m
)
select index, o.*, false as is_due,
    exists (
        select from reconciler.payments
        where (reference, kind, account_id, status) = (o.reference, o.kind, o.account, 'success')
        offset 0)
    or exists (
        select from reconciler.payments
        where (entry_id, account_id, status) = (o.reference, o.account, 'success')
            and o.kind = 'va' offset 0) as has_payment
from pointed, lateral (
    select *, coalesce(nullif(account_id, ''), :default) as account from reconciler.books b
    where b.reference = pointed.reference and b.kind = pointed.kind and is_latest
        and reconciler.name_of(source, source_key, transaction_id) = pointed.order_name
    limit 1) as o
