-- Those of a list's numbers that have a row of ours, with how many orders each has and how many
-- payments to share out, counted no further than :most. A payment that was found to be nobody's
-- counts only on a number with :news, or if it was made no more than :earliest before an order that
-- is still watched.
select number,
    (select count(*) from (
        select from reconciler.payments p
        where p.reference = number and p.kind = :kind and p.account_id = :account
            and reconciler.is_unclaimed(p) and status in ('success', 'refunded')
            and (not ownerless or number = any (:news) or at >= earliest_open - :earliest::interval)
        limit :most) as few) as to_share,
    (select count(*) from (
        select from reconciler.orders o where o.number = asked.number and o.kind = :kind
        limit :most) as few) as orders,
    coalesce(has_new_order and number = any (:news), false) as has_new_order
from unnest(:numbers::text[]) as asked (number),
    lateral (
        select min(created_at) as earliest_open,
            bool_or(status = 'pending' and attempts = 0) as has_new_order
        from reconciler.transactions t
        where reconciler.is_on_number(t, number) and reconciler.is_unfinished(t)
            and reconciler.is_in(t, :kind, :spellings)
        offset 0) as open
where (
    select true from reconciler.transactions t
    where reconciler.is_on_number(t, number)
        and reconciler.is_in(t, :kind, :spellings)
    limit 1)
