-- The lists that rows are waiting on. It hops from group to group along the index, so it costs
-- the same for ten rows as for a million. $4: the QRIS interval. $6: how far to count.
with recursive groups as (
    (select kind, coalesce(account_id, '') as account, status = 'pending' as pending, next_check_at
     from reconciler.transactions
     where next_check_at is not null and kind in ('va_number', 'payment_link', 'qris')
     order by 1, 2, 3, 4 limit 1)
    union all
    select next.* from groups, lateral (
        select kind, coalesce(account_id, ''), status = 'pending', next_check_at
        from reconciler.transactions
        where next_check_at is not null and kind in ('va_number', 'payment_link', 'qris')
            and (kind, coalesce(account_id, ''), status = 'pending')
                > (groups.kind, groups.account, groups.pending)
        order by 1, 2, 3, 4 limit 1) as next
),
lists as (
    select kind, coalesce(nullif(account, ''), $1) as account_id,
        array_agg(account) as spellings, bool_or(pending) as pending, min(next_check_at) as due_at
    from groups group by 1, 2
)
select kind, account_id, pending, due_at, next_page_at,
    coalesce(next_page_at <= now(), true) as free,
    coalesce(looked_at >= $5::timestamptz, false) as done,
    due_at <= least(now(), $5::timestamptz) as due,
    round is not null as in_round,
    coalesce(leased and next_page_at > now(), false) as leased,
    looked_at is not null as read_before,
    case when kind = 'qris' and due_at <= now() then (
        select count(*) from (
            select from reconciler.transactions t
            where t.kind = 'qris' and coalesce(t.account_id, '') = any (spellings)
                and (t.status = 'pending') = any (array[true, false])
                and t.next_check_at <= now() + $4::interval
            limit $6) as few)
    else 0 end as soon
from lists left join reconciler.scans using (kind, account_id)
where (account_id = any ($2::text[])) <> $3
    and not exists (
        select from reconciler.pauses p
        where p.probe_at > now() and reconciler.covers(p, lists.kind, lists.account_id))
