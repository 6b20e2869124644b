-- Open rows are counted through the partial indexes, and finished ones come from the tallies.
with open as (
    select kind, status, amount, coalesce(began_at, created_at) as began_at, next_check_at,
        false as flagged
    from reconciler.transactions
    where next_check_at is not null and not reconciler.is_invoice(kind)
        and review_reason is null
    union all
    select kind, status, amount, coalesce(began_at, created_at) as began_at, next_check_at, false
    from reconciler.transactions
    where next_check_at is not null and reconciler.is_invoice(kind)
        and review_reason is null
    union all
    select kind, status, amount, coalesce(began_at, created_at) as began_at, next_check_at, true
    from reconciler.transactions
    where review_reason is not null
),
parts as (
    select kind, status,
        case when status = 'pending' then count(*) else 0 end as count,
        case when status = 'pending' then coalesce(sum(amount), 0) else 0 end as amount,
        case when status = 'pending' then min(began_at) end as oldest,
        count(*) filter (where next_check_at <= now()) as due,
        min(next_check_at) filter (where next_check_at <= now()) as due_since,
        count(*) filter (where flagged) as flagged
    from open group by kind, status
    union all
    select kind, status, count, amount, null, 0, null, 0 from reconciler.tallies
)
select kind, status, sum(count)::bigint as count, round(sum(amount), 2) as amount,
    extract(epoch from now() - min(oldest))::bigint as oldest_seconds,
    sum(due)::bigint as due,
    extract(epoch from now() - min(due_since))::bigint as behind_seconds,
    sum(flagged)::bigint as flagged
from parts group by kind, status having sum(count) > 0
