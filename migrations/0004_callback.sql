-- A hold on the whole endpoint, what became of each event's last try, and ids that outlast it.

alter table reconciler.fleet add callbacks_held_until timestamptz;

alter table reconciler.deliveries
    add last_error text,
    add is_being_sent boolean not null default false,
    add strikes integer not null default 0; -- its failures since the app last accepted any event
update reconciler.deliveries set strikes = attempts where attempts > 0;
create index deliveries_struck on reconciler.deliveries (event_id) where strikes > 0;

-- The same when an event is sent again. Its time is in it because a restored backup reuses ids.
create function reconciler.webhook_id(event_id bigint, at timestamptz) returns uuid
language sql stable as $$
    select md5(concat(event_id, ' ', (extract(epoch from at) * 1000000)::bigint))::uuid
$$;
grant execute on function reconciler.webhook_id to public;

create or replace function reconciler.announce() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if exists (select from added) then
        insert into reconciler.deliveries (event_id, transaction_id, webhook_id)
        select id, transaction_id, reconciler.webhook_id(id, at) from added
        where (select callbacks from reconciler.fleet);
        perform pg_notify('reconciler_events', '');
    end if;
    return null;
end $$;
