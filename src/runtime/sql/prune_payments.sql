-- Deletes payments, copied orders and closed findings that are older than :keep, and than the
-- lists.
with old as (select now() - greatest(:keep, interval '13 months') as before),
findings as (delete from reconciler.findings using old where closed_at < before),
payments as (
    delete from reconciler.payments where id = any (array(
        select id from reconciler.payments p, old
        where changed_at < before and not exists (
            select from reconciler.transactions t
            where reconciler.is_on_number(t, p.reference) and kind = p.kind)
            and not exists (
                select from reconciler.findings
                where reference = p.reference and closed_at is null)
        limit :most))
    returning 1
),
orders as (
    delete from reconciler.merchant_orders where id = any (array(
        select id from reconciler.merchant_orders u, old
        where coalesce(left_at, created_at, read_at) < before and not exists (
            select from reconciler.transactions t
            where reconciler.is_on_number(t, u.number) and kind = u.kind)
            and not exists (
                select from reconciler.transactions
                where (source, source_key) = (u.source, u.source_key) and source_state <> 'detached')
            and not exists (
                select from reconciler.findings where reference = u.number and closed_at is null)
        limit :most))
    returning 1
)
select greatest((select count(*) from payments), (select count(*) from orders))
