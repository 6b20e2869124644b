-- One lasting copy of the merchant's orders, for matching and for the audit.

lock table reconciler.transactions, reconciler.payments, reconciler.untracked_orders,
    reconciler.lists, reconciler.sources, reconciler.changed_numbers, reconciler.audit;

-- Each statement with which a replica of an earlier schema takes a turn, a lease or a request names
-- one of these. One that is still running therefore keeps no work from the newer replicas.
alter table reconciler.sources rename next_read_at to next_turn_at;
alter table reconciler.changed_numbers rename due_at to ready_at;
alter table reconciler.audit rename leased_until to turn_ends_at;
alter function reconciler.lock_budget rename to lock_slots;
alter function reconciler.write_queue rename to owed_queue;

alter table reconciler.lists
    add changes_at timestamptz, -- when the last round began that saw changes to old entries
    add quiet_rounds integer not null default 0; -- the rounds since then

-- No whole account number is stored, and no name.
alter table reconciler.payments
    add payee_bank text,
    add payee_digits text,     -- the last four
    add payee_is_own boolean;  -- it was in audit.own_bank_accounts when the entry was read
drop index reconciler.payments_by_day;
create index payments_by_day on reconciler.payments (coalesce(listed_at, made_at));

-- The merchant's rows as we last read them: one for each reference that a row has had. Matching
-- adds those on its numbers, and the audit those of its days.
alter table reconciler.untracked_orders rename to merchant_orders;
alter table reconciler.merchant_orders
    alter created_at drop not null,
    add read_at timestamptz not null default now(),
    add merchant_status text,
    add options text,
    add mapping text,       -- a hash of the settings that read it
    -- `meaning` remembers that the row was once marked paid. This is what it says now, and null if
    -- it cannot be read or the settings have changed.
    add books_meaning text,
    add is_replaced boolean not null default false, -- its row names another reference now
    add is_changed boolean not null default false,  -- the audit has yet to hear of that
    drop constraint untracked_orders_number_source_source_key_key,
    add constraint merchant_orders_by_key unique (source_key, source, number);
alter index reconciler.untracked_orders_pkey rename to merchant_orders_pkey;
alter index reconciler.untracked_orders_by_number rename to merchant_orders_by_number;
alter index reconciler.untracked_orders_pending rename to merchant_orders_pending;
create index merchant_orders_by_day on reconciler.merchant_orders (created_at);

drop function reconciler.audit_wants;
drop table reconciler.audit_orders;

alter table reconciler.audit
    add changes_from timestamptz, -- when it last looked for changed rows
    add mappings text[] not null default '{}'; -- each source that it has copied, with its mapping

-- Orders that the next run takes in, whatever their day. `order_name` is as a report writes it.
create table reconciler.audit_due (
    kind text,
    account_id text,
    reference text,
    order_name text,
    created_at timestamptz,
    due_since timestamptz not null default now(),
    primary key (kind, account_id, reference, order_name)
);

create function reconciler.name_of(source text, source_key text, transaction_id bigint) returns text
language sql immutable parallel safe as $$
    select coalesce(source || ' ' || source_key, 'id ' || transaction_id::text)
$$;

create function reconciler.day_of(at timestamptz) returns date
language sql immutable parallel safe as $$
    select (at at time zone interval '7 hours')::date
$$;
grant execute on function reconciler.name_of, reconciler.day_of to public;

alter table reconciler.findings
    add noticed_on date, -- the last day of the run that took its order in from another day
    add certain boolean not null default true,
    add candidates jsonb not null default '[]', -- the orders that it may be about
    add circumstance text,                      -- what its advice depends on
    add payee_bank text,
    add payee_digits text,
    add resolved_by text,
    add resolved_note text;

-- The orders on VA numbers and links, as matching knows them: our row, or else our copy of the
-- merchant's.
--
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
    from reconciler.merchant_orders u
    where not exists (
        select from reconciler.transactions t
        where (t.source, t.source_key) = (u.source, u.source_key) and t.source_state <> 'detached'
            and reconciler.trimmed(t.reference) is not distinct from u.number
        offset 0)
    and not exists (
        select from reconciler.transactions t
        where (t.source, t.source_key) = (u.source, u.source_key) and t.source_state = 'detached'
            and reconciler.trimmed(t.reference) is not distinct from u.number
            and (u.is_replaced or u.read_at < t.left_at and u.books_meaning is not null)
        offset 0)
) as o;

-- The same orders, and those of every other kind, as the merchant's books have them now. The
-- merchant's row speaks for an order. Ours does so for an app's own row, for an earlier attempt, and
-- where theirs has never been copied.
create view reconciler.books as
select transaction_id, source, source_key, kind, account_id, reference, name, amount, created_at,
    expires_at, options, left_at, is_copied, is_latest, gateway_status,
    is_disputed is true as is_disputed,
    case when is_latest then merchant_status end as merchant_status,
    case
        when meaning = 'success' and is_latest then 'paid'
        -- A row that is dated anew has been used again, for another order.
        when meaning = 'success' and (successor_at > created_at + interval '1 minute'
            or successor_at is null and is_confirmed) then 'paid'
        when not is_latest then 'superseded'
        when meaning = 'pending' then 'open'
        when meaning = 'other' then 'unknown'
        else meaning end as state
from (
    select t.id as transaction_id, m.source, m.source_key, m.kind, m.account_id,
        m.number as reference, m.merchant_reference as name, m.amount,
        coalesce(m.created_at, t.created_at) as created_at, m.expires_at, m.options,
        m.merchant_status, not m.is_replaced as is_latest, true as is_copied,
        false as is_confirmed, t.verdict as gateway_status,
        -- A status that the settings do not name takes nothing back.
        case when m.books_meaning = 'other' and (t.status = 'success' and t.source_word is not null
                or exists (
                    select from reconciler.findings f
                    where (f.reference, f.source, f.source_key) = (m.number, m.source, m.source_key)
                        and f.closed_at is null and f.type = 'not_paid_at_singapay'))
            then 'success' else m.books_meaning end as meaning,
        case when t.status = 'success' or m.books_meaning not in ('success', 'pending')
            then least(t.left_at, m.left_at) else m.left_at end as left_at,
        t.review_reason = 'conflict' and t.error_code in ('payment_in_doubt', 'write_held')
            as is_disputed
    from reconciler.merchant_orders m
        left join lateral (
            select * from reconciler.transactions
            where (source, source_key) = (m.source, m.source_key) and source_state <> 'detached'
                and reconciler.trimmed(reference) is not distinct from m.number
            offset 0) as t on true
    where m.books_meaning is not null and case when m.is_replaced
        then t.id is null and not exists (
            select from reconciler.transactions
            where (source, source_key) = (m.source, m.source_key) and source_state = 'detached'
                and reconciler.trimmed(reference) is not distinct from m.number
            offset 0)
        else true end
    union all
    select t.id, t.source, t.source_key, t.kind, reconciler.trimmed(coalesce(t.account_id, '')),
        t.number, nullif(t.merchant_reference, ''), t.amount, t.created_at, t.expires_at,
        t.options::text, case when t.source is null then t.status else t.source_word end,
        t.source_state is distinct from 'detached' and latest.number is null, false,
        t.verdict is not distinct from t.status, t.verdict,
        case
            when t.status = 'success' and (t.source is null or t.source_word is not null
                or t.source_meaning = 'success' or t.verdict is distinct from t.status)
                then 'success'
            when t.status in ('pending', 'expired', 'refunded') then t.status
            else 'closed' end,
        coalesce(t.resolved_at, t.left_at, t.settled_at),
        t.review_reason = 'conflict' and t.error_code in ('payment_in_doubt', 'write_held')
    from (
        -- Each half has an index of its own.
        select *, reconciler.trimmed(reference) as number from reconciler.transactions
        where reconciler.is_invoice(kind)
        union all
        select *, reference from reconciler.transactions where not reconciler.is_invoice(kind)
    ) as t
        left join lateral (
            select number from reconciler.merchant_orders
            where (source_key, source) = (t.source_key, t.source)
                and books_meaning is not null and not is_replaced
            limit 1) as latest on true
    where latest.number is distinct from reconciler.trimmed(t.reference)
) as o
    left join lateral (
        select created_at as successor_at from reconciler.merchant_orders
        where not o.is_latest and (source_key, source) = (o.source_key, o.source)
            and books_meaning is not null and not is_replaced
        limit 1) as successor on true;

-- A role that was granted the other tables gets the new ones too.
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
        execute format('grant %s on reconciler.audit_due, reconciler.books to %s',
            granted.privileges, granted.role);
    end loop;
end $$;
