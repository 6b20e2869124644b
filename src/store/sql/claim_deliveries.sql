-- Leases the events that are due and may be sent.
with ready as (
    select d.event_id
    from reconciler.deliveries d,
        lateral (select * from reconciler.events where id = d.event_id offset 0) e,
        lateral (select * from reconciler.transactions where id = d.transaction_id offset 0) t
    where d.next_attempt_at <= now()
        and d.event_id = (
            select min(event_id) from reconciler.deliveries where transaction_id = d.transaction_id)
        and (t.write_due_at is null or e.to_status = 'pending' or e.review_reason = 'conflict')
        and coalesce(t.source <> all (:dry_runs), true)
    order by d.next_attempt_at
    limit :most
    for update of d skip locked
)
update reconciler.deliveries d
set attempts = d.attempts + 1, next_attempt_at = now() + :lease
from reconciler.events e, reconciler.transactions t
where d.event_id = any (array(select event_id from ready))
    and e.id = d.event_id and t.id = d.transaction_id
returning t.*, d.event_id, d.webhook_id::text, d.attempts as tries,
    e.at, e.from_status, e.to_status, e.review_reason as event_review, e.actor
