-- Takes the longest-due write-back, or webhook, among some sources and flags. It is put off at
-- once, so that a row on which the attempt itself fails does not stand in front of the others.
update reconciler.transactions
set revision = revision + 1, write_due_at = now() + interval '10 seconds'
where id = (
    select owed.id
    from unnest(:sources::text[]) as asked (source), unnest(:flags::text[]) as flag, lateral (
        select id, write_due_at from reconciler.transactions t
        where t.source = asked.source
            and reconciler.owed_queue(webhook_state, review_reason)
                = reconciler.owed_queue(case when :webhooks then '' end, flag)
            and write_due_at <= least(now(), :due_by) and kind <> all (:held_kinds)
        order by write_due_at limit 1 for no key update skip locked) as owed
    order by write_due_at limit 1)
returning *
