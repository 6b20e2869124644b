-- Replaces the first checks, and moves the rows that were waiting on other values.
with wanted as (
    select * from unnest(:first_checks::reconciler.first_checks[])
),
moved as materialized (
    select * from (
        select kind, delay, reconciler.first_check(kind, status) as old_delay
        from wanted where status = 'pending'
    ) as both_delays
    where delay <> old_delay
),
dropped as (
    delete from reconciler.first_checks
    where (kind, status) not in (select kind, status from wanted)
),
published as (
    insert into reconciler.first_checks select * from wanted
    on conflict (kind, status) do update set delay = excluded.delay
),
unasked as (
    select t.id, coalesce(t.began_at, t.created_at) + moved.delay as first_check_at
    from reconciler.transactions t join moved using (kind)
    where exists (select from moved)
        and t.status = 'pending' and t.attempts = 0 and t.lease is null
        and t.next_check_at = coalesce(t.began_at, t.created_at) + moved.old_delay
    for no key update of t skip locked
)
update reconciler.transactions t
set revision = revision + 1, next_check_at = greatest(first_check_at, not_before)
from unasked where t.id = unasked.id
