-- Takes due rows, and a slot of the budget for each.
-- $11: the most rows to take. $12: how many of them may be the youngest.
-- $13, $14 and $15, $16: where this sweep has got to among the oldest due, and the youngest.
with {pauses}, {budget},
young as materialized (
    select id, not_before from reconciler.transactions t
    where {due} and {unpaused}
        and (coalesce(began_at, created_at), id)
            < (coalesce($15::timestamptz, 'infinity'), $16::bigint)
        and coalesce(began_at, created_at) > now() - interval '1 day'
    order by coalesce(began_at, created_at) desc, id desc
    limit (select case when open then $12::integer else 0 end from budget)
    for no key update skip locked
),
oldest as materialized (
    select id, not_before from reconciler.transactions t
    where {due} and {unpaused}
        and (next_check_at, id) > (coalesce($13::timestamptz, '-infinity'), $14::bigint)
        and id <> all (array(select id from young))
    order by next_check_at, id
    limit (select case when open then $11::integer - (select count(*) from young) else 0 end
           from budget)
    for no key update skip locked
),
picked as (
    select *, true as young from young
    union all
    select *, false from oldest
),
{lease}
