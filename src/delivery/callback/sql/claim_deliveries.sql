-- Leases the events that are due and may be sent.
with ready as (
    select event_id from reconciler.deliveries d
    where not held and next_attempt_at <= now() and not reconciler.must_wait(d, :dry_runs)
        and (select held_until > now() from reconciler.endpoints where name = 'callback')
            is not true
    order by next_attempt_at
    limit :most
    for update skip locked
),
leased as (
    update reconciler.deliveries
    set attempts = attempts + 1, next_attempt_at = now() + :lease, is_being_sent = true
    where event_id = any (array(select event_id from ready))
    returning *
)
select t.*, d.event_id, d.webhook_id::text, d.attempts as tries,
    e.at, e.from_status, e.to_status, e.review_reason as event_review, e.actor
from leased d,
    lateral (select * from reconciler.events where id = d.event_id offset 0) as e,
    lateral (select * from reconciler.transactions where id = d.transaction_id offset 0) as t
