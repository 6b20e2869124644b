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

-- An expiry that is not after the order's creation counts as none. `left_at` of an order that is
-- marked paid is the last moment at which somebody can have marked it.
create or replace view reconciler.orders as
select o.*,
    -- The end of its window; or when we saw it marked paid, for it may have been paid late.
    case when o.seen_leaving and (o.status in ('success', 'refunded') or o.meaning = 'refunded')
        then o.left_at else least(o.expires_at, o.left_at) end as ends_at,
    -- No index serves `is not distinct from`, which keeps these from reading the whole number.
    exists (
        select from reconciler.payments p
        where p.transaction_id = o.transaction_id and p.reference is not distinct from o.number
        offset 0)
    or exists (
        select from reconciler.payments p
        where (p.source, p.source_key) = (o.source, o.source_key)
            and (p.reference, p.kind) is not distinct from (o.number, o.kind)
        offset 0) as owns_payment
from (
    select id as transaction_id, null::bigint as untracked_id, source, source_key, kind,
        reconciler.trimmed(coalesce(account_id, '')) as account_id,
        reconciler.trimmed(reference) as number,
        amount, nullif(merchant_reference, '') as name, created_at,
        case when expires_at > created_at then expires_at end as expires_at,
        case when began_at > created_at then began_at end as numbered_at,
        coalesce(
            case when source_meaning in ('success', 'refunded')
                then greatest(resolved_at, left_at) end,
            resolved_at, left_at, settled_at) as left_at,
        known_at, status,
        case when source_state = 'detached' then 'other' else source_meaning end as meaning,
        coalesce(resolved_at, left_at) is not null as seen_leaving,
        resolved_at is not null as resolved,
        review_reason is distinct from 'invalid' or next_check_at is not null as readable
    from reconciler.transactions
    where reconciler.is_invoice(kind)
    union all
    select null, id, source, source_key, kind, account_id, number,
        amount, merchant_reference, created_at,
        case when expires_at > created_at then expires_at end, null, left_at, null, null, meaning,
        false, false, readable
    from reconciler.untracked_orders u
    where not exists (
        select from reconciler.transactions t
        where (t.source, t.source_key) = (u.source, u.source_key) and t.source_state <> 'detached'
            and reconciler.trimmed(t.reference) is not distinct from u.number
        offset 0)
) as o;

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
