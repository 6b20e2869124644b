-- Holds those of the :most longest due events that must wait. Each is tested again once it is
-- locked.
with longest_due as (
    select event_id from reconciler.deliveries
    where not held and next_attempt_at <= now() order by next_attempt_at limit :most
),
locked as (
    select event_id from reconciler.deliveries d
    where event_id = any (array(select event_id from longest_due))
        and reconciler.must_wait(d, :dry_runs)
    for update skip locked
)
update reconciler.deliveries d set held = true
where event_id = any (array(select event_id from locked)) and reconciler.must_wait(d, :dry_runs)
