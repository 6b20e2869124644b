-- A row that was checked or added by the old clock says itself how far that was ahead.
with waits as (
    select id, greatest(:step::interval, coalesce(last_checked_at, known_at) - now()) as step,
        case when not_before is not null then least(not_before,
            now() + (:intervals::interval[])[array_position(:kinds, kind)]
                + case when lease is null then interval '0' else :lease end) end as not_before
    from reconciler.transactions where id = any (:ids)
    for no key update skip locked
)
update reconciler.transactions t
set revision = revision + 1, not_before = waits.not_before,
    next_check_at = case when next_check_at > now()
        then greatest(next_check_at - step, now(), waits.not_before) else next_check_at end,
    write_due_at = case when write_due_at > now()
        then greatest(write_due_at - step, now()) else write_due_at end,
    write_from = case when write_from > now()
        then greatest(write_from - :step::interval, now()) else write_from end,
    webhook_wait_until = case when webhook_wait_until > now()
        then greatest(webhook_wait_until - :step::interval, now()) else webhook_wait_until end,
    last_checked_at = case when last_checked_at > now() then now() else last_checked_at end
from waits where t.id = waits.id
returning t.id
