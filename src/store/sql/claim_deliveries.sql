-- Leases the events that are due and may be sent.
with ready as (
    select event_id from reconciler.deliveries d
    where not held and next_attempt_at <= now() and not reconciler.must_wait(d, :dry_runs)
    order by next_attempt_at
    limit :most
    for update skip locked
)
update reconciler.deliveries d
set attempts = d.attempts + 1, next_attempt_at = now() + :lease
from reconciler.events e, reconciler.transactions t
where d.event_id = any (array(select event_id from ready))
    and e.id = d.event_id and t.id = d.transaction_id
returning t.*, d.event_id, d.webhook_id::text, d.attempts as tries,
    e.at, e.from_status, e.to_status, e.review_reason as event_review, e.actor
