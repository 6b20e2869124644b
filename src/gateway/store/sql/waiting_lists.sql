-- The readers of the lists that rows wait on. A list whose rows can be asked about singly is read
-- only for many of them, so those that come due within its interval are counted, up to :most.
with heads as (
    select kind, coalesce(nullif(account, ''), :default_account) as account_id,
        array_agg(account) as spellings, bool_or(pending) as pending, min(next_check_at) as due_at,
        max((select reconciler.fresh_since(t) from reconciler.transactions t
             where t.kind = c.kind and reconciler.has_list(t.kind)
                 and reconciler.trimmed(coalesce(t.account_id, '')) = c.account
                 and reconciler.fresh_since(t) > now() - :fresh_for
                 and t.next_check_at
                     <= case when reconciler.is_invoice(c.kind) then 'infinity' else now() end
             order by 1 desc limit 1)) as fresh_since
    from reconciler.next_checks(:kinds) c
    group by 1, 2
),
readers_with_work as (
    select kind, account_id, 'head' as reader, pending, due_at, fresh_since,
        case when not reconciler.is_invoice(kind) and due_at <= now() then (
            select count(*) from (
                select from reconciler.transactions t
                where reconciler.waits_in(t, heads.kind, spellings) and t.next_check_at
                    <= now() + (:intervals::interval[])[array_position(:kinds, heads.kind)]
                limit :most) as few)
        else 0 end as soon
    from heads
    union all
    select kind, account_id, 'past', false, '1970-01-01Z',
        (select n.fresh_since from reconciler.numbers n
         where (n.kind, n.account_id) = (l.kind, l.account_id) and unread_from is not null
             and n.fresh_since > now() - :fresh_for and reconciler.is_due(n)
         order by 1 desc limit 1),
        0
    from reconciler.lists l
    where (select true from reconciler.numbers n
           where (n.kind, n.account_id) = (l.kind, l.account_id)
               and reconciler.needs_reading(n) and reconciler.is_due(n)
           limit 1)
)
select readers_with_work.*, next_page_at, reading, looked_at,
    coalesce(leased, false) as leased
from readers_with_work
    left join reconciler.readers using (kind, account_id, reader)
    left join reconciler.lists using (kind, account_id)
