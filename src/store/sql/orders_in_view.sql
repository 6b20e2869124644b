-- The orders that matching needs, on numbers of the list ($1, $2). $3: how rows spell the account.
-- They are our rows $4, and on the numbers $5 every order that an unowned entry could concern: the
-- newest made before it, those whose window holds it, and those near it that own no payment.
-- $6: the clocks' skew. $7: how early a payment can be. $8: how late.
--
-- `width_bucket(t, times)` counts the entries made by `t`. Unlike a look-up for each order, that has
-- no plan that is slow.
with listed as not materialized (
    select * from reconciler.orders where kind = $1 and account_id = any ($3)
),
unowned as materialized (
    select wanted.number, found.*
    from unnest($5::text[]) as wanted (number), lateral (
        select array_agg(at order by at) as times, bool_or(made_at is null) as undated
        from reconciler.payments
        where reference = wanted.number and kind = $1 and account_id = $2 and not owned
            and coalesce(status not in ('failed', 'cancelled', 'expired'), true)) as found
),
-- From the tables, for only their own indexes are in order.
newest_before as materialized (
    select u.*, array(
        select distinct greatest(
            (select created_at from reconciler.transactions
             where reconciler.trimmed(reference) = u.number and created_at <= at
                 and kind in ('va_number', 'payment_link') and kind = $1
                 and reconciler.trimmed(coalesce(account_id, '')) = any ($3)
             order by created_at desc limit 1),
            (select created_at from reconciler.untracked_orders
             where number = u.number and created_at <= at and kind = $1 and account_id = any ($3)
             order by created_at desc limit 1),
            '-infinity')
        from unnest(u.times) as at order by 1) as made
    from unowned u
)
select o.* from unnest($4::bigint[]) as ours (id),
    lateral (select * from listed where transaction_id = ours.id offset 0) as o
union all
select o.* from newest_before u, lateral (
    select * from listed
    where number = u.number and coalesce(transaction_id <> all ($4), true) and case
        when u.made[width_bucket(created_at, u.made)] = created_at then true
        when width_bucket(created_at - $6::interval - interval '1 microsecond', u.times)
            < width_bucket(coalesce(ends_at + $6, 'infinity'), u.times) then true
        when u.undated or width_bucket(created_at - $7::interval - interval '1 microsecond', u.times)
            < width_bucket(coalesce(ends_at + $6 + $8::interval, 'infinity'), u.times)
            then not owns_payment
        end
    offset 0) as o
