-- Sets what some numbers lack of a list. A number that lacks nothing gets no row.
insert into reconciler.numbers as n (
    kind, account_id, number, unread_from, fresh_since, again_from, again_to, again_at, awaits_head)
select :kind, :account, need.*
from jsonb_to_recordset(:needs) as need (
    number text, unread_from timestamptz, fresh_since timestamptz, again_from timestamptz,
    again_to timestamptz, again_at timestamptz, awaits_head boolean)
where unread_from is not null or again_at is not null or awaits_head
    or exists (
        select from reconciler.numbers known
        where (kind, account_id, number) = (:kind, :account, need.number)
            and (reconciler.needs_reading(known) or awaits_head or failures > 0))
order by number
on conflict (kind, account_id, number) do update set
    unread_from = excluded.unread_from,
    fresh_since = excluded.fresh_since,
    again_from = excluded.again_from,
    again_to = excluded.again_to,
    again_at = case when excluded.again_at is not null
        then least(excluded.again_at, n.again_at) end,
    awaits_head = excluded.awaits_head,
    failures = case when excluded.unread_from is null and excluded.again_at is null
        then 0 else n.failures end
