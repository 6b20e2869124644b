-- The orders of a list that matching needs: the rows :ours, and on :numbers every order that an
-- unowned entry could concern. Those are the newest made before it, those whose window holds it,
-- and those that own no payment and that it may be :earliest before or :latest after, or that may have
-- been marked paid for it.
--
-- `width_bucket(t, times)` counts the entries made by `t`. Unlike a look-up for each order, that
-- has no plan that is slow.
with listed as not materialized (
    select * from reconciler.orders where kind = :kind and account_id = any (:spellings)
),
unowned as materialized (
    select wanted.number, found.*
    from unnest(:numbers::text[]) as wanted (number), lateral (
        select array_agg(at order by at) as times, bool_or(made_at is null) as undated
        from reconciler.payments p
        where reference = wanted.number and kind = :kind and account_id = :account
            and reconciler.is_unclaimed(p)) as found
),
-- From the tables, for only their own indexes are in order.
newest_before as materialized (
    select u.*, array(
        select distinct greatest(
            (select created_at from reconciler.transactions t
             where reconciler.is_on_number(t, u.number) and created_at <= at
                 and reconciler.is_in(t, :kind, :spellings)
             order by created_at desc limit 1),
            (select created_at from reconciler.merchant_orders
             where number = u.number and created_at <= at
                 and kind = :kind and account_id = any (:spellings)
             order by created_at desc limit 1),
            '-infinity')
        from unnest(u.times) as at order by 1) as made
    from unowned u
)
select o.* from unnest(:ours::bigint[]) as ours (id),
    lateral (select * from listed where transaction_id = ours.id offset 0) as o
union all
select o.* from newest_before u, lateral (
    select * from listed
    where number = u.number and coalesce(transaction_id <> all (:ours), true) and case
        when u.made[width_bucket(created_at, u.made)] = created_at then true
        when width_bucket(created_at - :skew::interval - interval '1 microsecond', u.times)
            < width_bucket(coalesce(ends_at + :skew, 'infinity'), u.times) then true
        when u.undated
            or width_bucket(created_at - :earliest::interval - interval '1 microsecond', u.times)
            < width_bucket(:skew + greatest(
                coalesce(ends_at + :latest::interval, 'infinity'),
                case when status in ('success', 'refunded') or meaning in ('success', 'refunded')
                    then left_at end), u.times)
            then not owns_payment
        end
    offset 0) as o
