-- The readers that have work, and are not paused. The first part hops from group to group along
-- the index, so it costs the same for ten rows as for a million.
-- $1: the default account. $2, $3: the accounts within reach. $4: the QRIS interval.
-- $5: what is due by then counts. $6: how far to count.
with recursive groups as (
    (select kind, reconciler.trimmed(coalesce(account_id, '')) as account,
         status = 'pending' as pending, next_check_at
     from reconciler.transactions
     where next_check_at is not null and reconciler.has_list(kind)
     order by 1, 2, 3, 4 limit 1)
    union all
    select next.* from groups, lateral (
        select kind, reconciler.trimmed(coalesce(account_id, '')), status = 'pending', next_check_at
        from reconciler.transactions
        where next_check_at is not null and reconciler.has_list(kind)
            and (kind, reconciler.trimmed(coalesce(account_id, '')), status = 'pending')
                > (groups.kind, groups.account, groups.pending)
        order by 1, 2, 3, 4 limit 1) as next
),
awaited as (
    select kind, coalesce(nullif(account, ''), $1) as account_id, 'head' as reader,
        array_agg(account) as spellings, bool_or(pending) as pending, min(next_check_at) as due_at
    from groups group by 1, 2
    union all
    select kind, account_id, 'past', null, false, '1970-01-01Z'
    from reconciler.lists l
    where (select true from reconciler.numbers n
           where (n.kind, n.account_id) = (l.kind, l.account_id)
               and (unread_from is not null or again_at is not null) and reconciler.is_due(n)
           limit 1)
)
select kind, account_id, reader, pending, due_at, next_page_at,
    coalesce(next_page_at <= now(), true) as free,
    reader = 'head' and coalesce(looked_at >= $5::timestamptz, false) as done,
    due_at <= least(now(), $5::timestamptz) as due,
    reading is not null as under_way,
    coalesce(leased and next_page_at > now(), false) as leased,
    looked_at is not null as read_before,
    case when kind = 'qris' and due_at <= now() then (
        select count(*) from (
            select from reconciler.transactions t
            where t.kind = 'qris'
                and reconciler.trimmed(coalesce(t.account_id, '')) = any (spellings)
                and (t.status = 'pending') = any (array[true, false])
                and t.next_check_at <= now() + $4::interval
            limit $6) as few)
    else 0 end as soon
from awaited
    left join reconciler.readers using (kind, account_id, reader)
    left join reconciler.lists using (kind, account_id)
where (account_id = any ($2::text[])) <> $3
    and not exists (
        select from reconciler.pauses p
        where p.probe_at > now() and reconciler.covers(p, awaited.kind, awaited.account_id))
