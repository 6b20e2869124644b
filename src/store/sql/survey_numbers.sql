-- Those of the numbers $4 of the list ($1, $2) that have a row of ours, with how many orders each
-- has and how many payments to share out, counted no further than $5. $3: how rows spell the account.
-- A payment that was found to be nobody's counts only on the numbers $7, which have news, or if it
-- was made no more than $6 before an order that is still watched.
select number,
    (select count(*) from (
        select from reconciler.payments p
        where p.reference = number and p.kind = $1 and p.account_id = $2
            and not owned and status in ('success', 'refunded')
            and coalesce(status not in ('failed', 'cancelled', 'expired'), true)
            and (not spare or number = any ($7) or at >= earliest_open - $6::interval)
        limit $5) as few) as to_share,
    (select count(*) from (
        select from reconciler.untracked_orders u where u.number = asked.number
        union all
        select from reconciler.transactions
        where reconciler.trimmed(reference) = number and kind in ('va_number', 'payment_link')
        limit $5) as few) as orders,
    coalesce(has_new_order and number = any ($7), false) as has_new_order
from unnest($4::text[]) as asked (number),
    lateral (
        select min(created_at) as earliest_open,
            bool_or(status = 'pending' and attempts = 0) as has_new_order
        from reconciler.transactions
        where reconciler.trimmed(reference) = number and kind in ('va_number', 'payment_link')
            and (status = 'pending' or next_check_at is not null or review_reason is not null)
            and kind = $1 and reconciler.trimmed(coalesce(account_id, '')) = any ($3)
        offset 0) as open
where (
    select true from reconciler.transactions
    where reconciler.trimmed(reference) = number and kind in ('va_number', 'payment_link')
        and kind = $1 and reconciler.trimmed(coalesce(account_id, '')) = any ($3)
    limit 1)
