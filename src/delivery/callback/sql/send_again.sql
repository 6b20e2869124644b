-- Hastens the events of :id that are waiting, or else queues its latest again. It ends any hold on
-- the endpoint.
with waiting as materialized (
    select event_id from reconciler.deliveries where transaction_id = :id
),
hastened as (
    update reconciler.deliveries set next_attempt_at = least(next_attempt_at, now())
    where transaction_id = :id and not is_being_sent
),
queued as (
    insert into reconciler.deliveries (event_id, transaction_id, webhook_id)
    select id, transaction_id, reconciler.webhook_id(id, at) from reconciler.events
    where transaction_id = :id and not exists (select from waiting) and id >= (
        select coalesce(max(id) filter (where from_status <> to_status), max(id))
        from reconciler.events where transaction_id = :id)
    on conflict do nothing
    returning 1
),
lifted as (
    delete from reconciler.endpoints where name = 'callback'
)
select (select count(*) from waiting) + (select count(*) from queued)
from pg_notify('reconciler_events', '')
