-- Clears the needs of a list that a reading has met, and queues their numbers to be matched. It
-- read a span of one number, or of the list if that is null. The lists go back no further than
-- :earliest.
with weighed as (
    select n.*,
        unread_from is not null and greatest(unread_from, :earliest) >= least(
            (select max(read_from) from reconciler.spans
             where kind = :kind and account_id = :account),
            case when number = :number then :from::timestamptz end) as read,
        again_at is not null and coalesce(number = :number, true)
            and :from <= greatest(again_from, :earliest)
            and least(again_to, :began_at) <= :to as read_again
    from reconciler.numbers n
    where kind = :kind and account_id = :account
        and (reconciler.needs_reading(n) or awaits_head)
),
-- Every row conflicts. An update would join, and this table changes size faster than the planner's
-- statistics follow.
met as (
    insert into reconciler.numbers (
        kind, account_id, number, unread_from, again_from, again_to, again_at, read_again_at,
        awaits_head)
    select :kind, :account, number,
        case when read is not true then unread_from end,
        case when read_again is not true then again_from end,
        case when read_again is not true then again_to end,
        case when read_again is not true then again_at end,
        case when read_again then :began_at else read_again_at end,
        awaits_head and not :of_head
    from weighed where read or read_again or awaits_head and :of_head
    on conflict (kind, account_id, number) do update
    set (unread_from, again_from, again_to, again_at, read_again_at, awaits_head)
        = (excluded.unread_from, excluded.again_from, excluded.again_to, excluded.again_at,
            excluded.read_again_at, excluded.awaits_head)
    returning number
)
insert into reconciler.changed_numbers (kind, account_id, number, routine)
select :kind, :account, number, true from met where number <> ''
