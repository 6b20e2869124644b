-- Deletes up to $2 payments and as many untracked orders that are older than $1, and than the lists.
with old as (select now() - greatest($1, interval '13 months') as before),
payments as (
    delete from reconciler.payments where id = any (array(
        select id from reconciler.payments p, old
        where changed_at < before and not exists (
            select from reconciler.transactions
            where reconciler.trimmed(reference) = p.reference
                and kind in ('va_number', 'payment_link') and kind = p.kind)
        limit $2))
    returning 1
),
orders as (
    delete from reconciler.untracked_orders where id = any (array(
        select id from reconciler.untracked_orders u, old
        where coalesce(left_at, created_at) < before and not exists (
            select from reconciler.transactions
            where reconciler.trimmed(reference) = u.number
                and kind in ('va_number', 'payment_link') and kind = u.kind)
        limit $2))
    returning 1
)
select greatest((select count(*) from payments), (select count(*) from orders))
