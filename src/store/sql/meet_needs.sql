-- Clears the needs of the list ($1, $2) that are met, and queues their numbers to be matched.
-- A reading begun at $3 has just read $4 to $5: of the number $6, or of the list if that is null.
-- $7: whether it was a round of the head. $8: how far back the lists reach.
with weighed as (
    select n.*,
        unread_from is not null and greatest(unread_from, $8) >= least(
            (select max(read_from) from reconciler.spans where kind = $1 and account_id = $2),
            case when number = $6 then $4::timestamptz end) as read,
        again_at is not null and coalesce(number = $6, true)
            and $4 <= greatest(again_from, $8) and least(again_to, $3) <= $5 as read_again
    from reconciler.numbers n
    where kind = $1 and account_id = $2
        and (unread_from is not null or again_at is not null or awaits_head)
),
-- Every row conflicts. An update would join, and this table changes size faster than the planner's
-- statistics follow.
met as (
    insert into reconciler.numbers (
        kind, account_id, number, unread_from, again_from, again_to, again_at, read_again_at,
        awaits_head)
    select $1, $2, number,
        case when read is not true then unread_from end,
        case when read_again is not true then again_from end,
        case when read_again is not true then again_to end,
        case when read_again is not true then again_at end,
        case when read_again then $3 else read_again_at end,
        awaits_head and not $7
    from weighed where read or read_again or awaits_head and $7
    on conflict (kind, account_id, number) do update
    set (unread_from, again_from, again_to, again_at, read_again_at, awaits_head)
        = (excluded.unread_from, excluded.again_from, excluded.again_to, excluded.again_at,
            excluded.read_again_at, excluded.awaits_head)
    returning number
)
insert into reconciler.changed_numbers (kind, account_id, number, routine)
select $1, $2, number, true from met where number <> ''
