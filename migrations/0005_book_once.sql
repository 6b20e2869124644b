-- Counts the tries of a webhook, dates the writes that are owed, and holds any endpoint.

lock table reconciler.transactions, reconciler.deliveries, reconciler.fleet;

alter table reconciler.transactions
    add write_from timestamptz, -- when the write that is owed first came due
    add webhook_tries integer not null default 0, -- those that may have run the app's code
    add webhook_refusal text;   -- the start of the handler's last refusal

-- A replica of schema 4 sends fewer fields than this, so from here on it can store no change.
alter type reconciler.change
    add attribute write_from timestamptz,
    add attribute webhook_tries integer,
    add attribute webhook_refusal text;

-- Schema 4 kept the number of tries, and how the last one ended. An earlier try may have run.
update reconciler.transactions
set revision = revision + 1, webhook_tries = case
    when webhook_state = 'accepted' then 1
    when webhook_state = 'requested' then least(write_attempts, 1)
    when webhook_state = 'refused' and (last_error !~ 'HTTP \d+$'
            or last_error ~ 'HTTP (30[123]|40[1345]|419|429|503)$')
        then least(greatest(write_attempts - 1, 0), 1)
    else greatest(write_attempts, 1) end
where webhook_state <> 'untried';

-- Nothing is sent to an endpoint until its hold ends. The name is `callback`, or the address of a
-- webhook handler without its query.
create table reconciler.endpoints (
    name text primary key,
    held_until timestamptz not null
);
insert into reconciler.endpoints
select 'callback', callbacks_held_until from reconciler.fleet where callbacks_held_until > now();
alter table reconciler.fleet drop callbacks_held_until;

-- A role that was granted the other tables gets the new one too.
do $$
declare
    granted record;
begin
    for granted in
        select case grantee when 0 then 'public' else grantee::regrole::text end as role,
            string_agg(privilege_type, ', ') as privileges
        from pg_class, aclexplode(relacl)
        where oid = 'reconciler.lists'::regclass and grantee <> relowner
        group by grantee
    loop
        execute format('grant %s on reconciler.endpoints to %s', granted.privileges, granted.role);
    end loop;
end $$;
