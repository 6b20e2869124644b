-- The orders that matching needs, on numbers of the list ($1, $2). $3: how rows spell the account.
-- They are our rows $4, and on the numbers $5 every order that an unowned entry could concern: the
-- newest made before it, those whose window holds it, and those near it that own no payment.
-- $6: the clocks' skew. $7: how early a payment can be. $8: how late.
with unowned as not materialized (
    select reference as number, at, made_at from reconciler.payments
    where kind = $1 and account_id = $2
        and not owned and coalesce(status not in ('failed', 'cancelled', 'expired'), true)
),
listed as not materialized (
    select * from reconciler.orders where kind = $1 and account_id = any ($3)
),
bounds as materialized (
    select wanted.number, found.*
    from unnest($5::text[]) as wanted (number), lateral (
        select min(at) as first_at, bool_or(made_at is null) as undated
        from unowned where number = wanted.number) as found
),
-- From the tables, for only their own indexes are in order.
newest_before as materialized (
    select distinct u.number, greatest(
        (select created_at from reconciler.transactions
         where reconciler.trimmed(reference) = u.number and created_at <= u.at
             and kind in ('va_number', 'payment_link') and kind = $1
             and reconciler.trimmed(coalesce(account_id, '')) = any ($3)
         order by created_at desc limit 1),
        (select created_at from reconciler.untracked_orders
         where number = u.number and created_at <= u.at and kind = $1 and account_id = any ($3)
         order by created_at desc limit 1)) as created_at
    from unowned u where u.number = any ($5)
)
select o.*, false from unnest($4::bigint[]) as ours (id),
    lateral (select * from listed where transaction_id = ours.id offset 0) as o
union all
select o.* from bounds b, lateral (
    select *, (number, created_at) in (select * from newest_before) as is_newest
    from listed
    where number = b.number and coalesce(transaction_id <> all ($4), true)
        and (b.undated or (ends_at + $8::interval + $6::interval < b.first_at) is not true
            or (number, created_at) in (select * from newest_before))
    offset 0) as o
where o.is_newest or b.undated and not o.owns_payment or (
    select true from unowned u
    where u.number = o.number
        and u.at >= o.created_at - case when o.owns_payment then $6 else $7::interval end
        and u.at <= coalesce(
            o.ends_at + $6 + case when o.owns_payment then '0' else $8 end, 'infinity')
    limit 1)
