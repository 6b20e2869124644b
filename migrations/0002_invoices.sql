-- Our copy of Singapay's lists, lasting ownership of payments, attempts with their own age, and
-- resent webhooks.

-- In the order that a running replica takes them, so that neither waits for the other in a circle.
lock table reconciler.transactions, reconciler.scans, reconciler.payments, reconciler.skipped,
    reconciler.deliveries, reconciler.pauses;

-- Every statement with which schema 1's binary reads or changes a transaction names this column.
-- A replica of it that is still running therefore decides nothing from here on.
alter table reconciler.transactions rename source_print to source_fingerprint;
alter table reconciler.skipped rename source_print to source_fingerprint;

-- A VA number, a link or an account, without the white space around it.
create function reconciler.trimmed(text) returns text
language sql immutable parallel safe as $$
    select pg_catalog.btrim($1, E' \t\n\x0b\f\r' || pg_catalog.chr(160))
$$;

-- What SQL needs of each kind's description: whether it is settled from a list alone, has a list,
-- and has a reference that serves one order after another.
create function reconciler.is_invoice(kind text) returns boolean
language sql immutable parallel safe as $$ select kind in ('va_number', 'payment_link') $$;
create function reconciler.has_list(kind text) returns boolean
language sql immutable parallel safe as $$ select kind in ('qris', 'va_number', 'payment_link') $$;
create function reconciler.reuses_reference(kind text) returns boolean
language sql immutable parallel safe as $$ select kind in ('va_number') $$;

-- What tells a row from others with its reference, kind and account.
create function reconciler.order_name(kind text, merchant_reference text) returns text
language sql immutable parallel safe as $$
    select case when reconciler.reuses_reference(kind) then coalesce(merchant_reference, '')
        else '' end
$$;

-- When a row began, for as long as Singapay has yet to end it: one that the app has given up on may
-- still move money. A recheck is as old as can be.
create function reconciler.fresh_since(status text, verdict text, began_at timestamptz)
returns timestamptz language sql immutable parallel safe as $$
    select case when status = 'pending' or status in ('failed', 'cancelled') and verdict is null
        then began_at else '1970-01-01Z' end
$$;

alter table reconciler.transactions
    add began_at timestamptz,    -- when it began, if created_at does not say
    add known_at timestamptz,    -- when we learned its present terms
    add left_at timestamptz,     -- when another hand was seen to take it out of pending
    add resolved_at timestamptz, -- when a person gave it its status
    add error_code text,         -- the cause of last_error
    add source_meaning text,     -- what their word means, once their row has left pending
    add source_twin text,        -- their key, if another of their orders has the same identity
    add details text,            -- JSON: what a webhook needs beyond the columns above
    add webhook_state text,
    add webhook_wait_until timestamptz,
    add webhook_body bytea;      -- as it was first sent
alter table reconciler.transactions alter known_at set default now();

drop index reconciler.transactions_identity, reconciler.transactions_due,
    reconciler.transactions_young, reconciler.transactions_listed;
create unique index transactions_identity on reconciler.transactions (
    reference, kind, coalesce(account_id, ''), reconciler.order_name(kind, merchant_reference),
    coalesce(source_twin, ''));
-- Each of these two ends with what the other begins with, so that a search for one class of row
-- passes over the other class without reading the table.
create index transactions_due on reconciler.transactions
    (next_check_at, id, reconciler.fresh_since(status, verdict, coalesce(began_at, created_at)))
    where next_check_at is not null and not reconciler.is_invoice(kind);
create index transactions_young on reconciler.transactions
    (reconciler.fresh_since(status, verdict, coalesce(began_at, created_at)), id, next_check_at)
    where next_check_at is not null and not reconciler.is_invoice(kind);
create index transactions_by_channel on reconciler.transactions
    (kind, reconciler.trimmed(coalesce(account_id, '')), (status = 'pending'), next_check_at)
    where next_check_at is not null;
create index transactions_young_by_list on reconciler.transactions
    (kind, reconciler.trimmed(coalesce(account_id, '')),
        reconciler.fresh_since(status, verdict, coalesce(began_at, created_at)), next_check_at)
    where next_check_at is not null and reconciler.has_list(kind);
create index transactions_by_number on reconciler.transactions
    (reconciler.trimmed(reference), created_at)
    where reconciler.is_invoice(kind);
create index transactions_open_by_number on reconciler.transactions (reconciler.trimmed(reference))
    where reconciler.is_invoice(kind)
        and (status = 'pending' or next_check_at is not null or review_reason is not null);
create index transactions_superseded on reconciler.transactions (source, source_key)
    where source_state = 'detached';
create index transactions_never_sent on reconciler.transactions (left_at)
    where source_state = 'detached' and status = 'pending' and next_check_at is null;

-- Rows that were inserted while triggers were off.
create index transactions_unscheduled on reconciler.transactions (id)
    where status = 'pending' and next_check_at is null and review_reason is null;

-- By flag, so that a write that is ready is not searched for among those that are refused or held,
-- nor among the webhooks.
create function reconciler.write_queue(webhook_state text, review_reason text) returns text
language sql immutable parallel safe as $$
    select case when webhook_state is null then '' else 'webhook ' end
        || coalesce(review_reason, '')
$$;
drop index reconciler.transactions_owed;
create index transactions_owed on reconciler.transactions
    (source, reconciler.write_queue(webhook_state, review_reason), write_due_at)
    where write_due_at is not null;

-- A callback that must wait is marked as held, and so leaves the index in which others are found.
alter table reconciler.deliveries add held boolean not null default false;
drop index reconciler.deliveries_due;
create index deliveries_due on reconciler.deliveries (next_attempt_at) where not held;

-- An event waits for the one before it, a final status for its write-back, and all for a dry run's
-- end. Being volatile, this sees what was committed while its caller waited for a lock.
create function reconciler.must_wait(delivery reconciler.deliveries, dry_runs text[])
returns boolean language plpgsql volatile set enable_seqscan = off as $$
begin
    return exists (
        select from reconciler.deliveries
        where transaction_id = delivery.transaction_id and event_id < delivery.event_id)
    or exists (
        select from reconciler.transactions
        where id = delivery.transaction_id and (
            source = any (dry_runs) or write_due_at is not null and exists (
                select from reconciler.events
                where id = delivery.event_id and to_status <> 'pending'
                    and review_reason is distinct from 'conflict')));
end $$;

-- Those that are not held are written too. Their lock keeps them from being held just too late.
create function reconciler.release_deliveries() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off as $$
begin
    update reconciler.deliveries set held = false where transaction_id = new.id;
    return null;
end $$;

create trigger after_write_back after update on reconciler.transactions
for each row when (old.write_due_at is not null and new.write_due_at is null)
execute function reconciler.release_deliveries();

alter table reconciler.pauses add probed_at timestamptz;

-- A table that is in a publication can lose rows only if it has a key.
alter table reconciler.tallies add id bigint generated always as identity primary key;

-- The latest time that the database's clock has been seen to show.
create table reconciler.clock (
    only_row boolean primary key default true check (only_row),
    seen_at timestamptz not null default now()
);
insert into reconciler.clock default values;

-- Raised when a replica has got on with some work, so that the others know that it is not stalled.
create table reconciler.progress (
    work text primary key,
    steps bigint not null default 1
);

-- When each source was last read to its end, and its highest key then.
alter table reconciler.sources add read_at timestamptz, add top_key text;

-- How far the head of each list has been followed.
create table reconciler.lists (
    kind text,
    account_id text,
    looked_at timestamptz,   -- when the last finished round began...
    finished_at timestamptz, -- ...and ended
    whole_at timestamptz,    -- when the last round began that read the list to its end
    pages integer,           -- its length, if Singapay says
    primary key (kind, account_id)
);

-- The stretches of each list that have been read whole. They grow, and merge when they meet.
create table reconciler.spans (
    kind text,
    account_id text,
    read_from timestamptz,
    read_to timestamptz not null,
    primary key (kind, account_id, read_from)
);

-- The two readers of each list, each with a lease of its own.
create table reconciler.readers (
    kind text,
    account_id text,
    reader text,
    lease bigint not null default 0,
    leased boolean not null default true,
    next_page_at timestamptz not null,
    reading jsonb, -- the reading under way
    primary key (kind, account_id, reader)
);

-- What is still to be read for a VA number or link, and what has been read for it alone.
-- The empty number stands for the list itself, when it has a gap.
create table reconciler.numbers (
    kind text,
    account_id text,
    number text,
    unread_from timestamptz,
    fresh_since timestamptz, -- of its youngest open order
    again_from timestamptz, -- to be read a second time...
    again_to timestamptz,
    again_at timestamptz,   -- ...from then on
    awaits_head boolean not null default false,
    failures integer not null default 0,
    retry_at timestamptz,
    read_from timestamptz,
    read_to timestamptz,
    read_again_at timestamptz,
    primary key (number, kind, account_id)
);
create index numbers_in_need on reconciler.numbers (kind, account_id)
    where unread_from is not null or again_at is not null or awaits_head;

create index numbers_young on reconciler.numbers (kind, account_id, fresh_since)
    where unread_from is not null;

create function reconciler.is_due(need reconciler.numbers) returns boolean
language sql stable as $$
    select (need.unread_from is not null or coalesce(need.again_at <= now(), false))
        and coalesce(need.retry_at <= now(), true)
$$;

-- Numbers to be matched. Writers only append, so that an app never waits for the daemon.
create table reconciler.changed_numbers (
    id bigint generated always as identity primary key,
    kind text not null,
    account_id text not null, -- empty for the default account
    number text not null,
    routine boolean not null default false, -- only a check has come due, so news goes first
    due_at timestamptz not null default now()
);

-- The merchant's rows on a number of ours that have no row in `transactions`.
create table reconciler.untracked_orders (
    id bigint generated always as identity primary key,
    source text not null,
    source_key text not null,
    source_fingerprint text,
    meaning text not null,
    readable boolean not null,
    kind text not null,
    account_id text not null,
    number text not null,
    amount numeric,
    merchant_reference text,
    created_at timestamptz not null,
    expires_at timestamptz,
    left_at timestamptz,
    unique (number, source, source_key)
);
create index untracked_orders_by_number on reconciler.untracked_orders (number, created_at);
create index untracked_orders_pending on reconciler.untracked_orders (number)
    where meaning = 'pending';

alter table reconciler.payments
    add id bigint generated always as identity,
    add merchant_reference text,
    add listed_at timestamptz,
    add open_until timestamptz,
    add status text, -- null: a word that we do not know
    add singapay_id text,
    add singapay_status text,
    add reported_amount numeric,
    add gross_amount numeric,
    add foreign_currency text,
    add fee numeric,
    add failure_code text,
    add failure_reason text,
    add finished_at timestamptz,
    add details text,
    add first_seen_at timestamptz,
    -- With transaction_id, its owner. They outlive that order, here and in the merchant's table.
    add source text,
    add source_key text,
    add firm boolean not null default false,            -- its owner's claim rules out any other's
    add interchangeable boolean not null default false, -- its owner may have made a like one
    add applied boolean not null default true,          -- its owner's row has it as it is now
    add ownerless boolean not null default false,       -- it was found to be nobody's...
    add reported boolean not null default false;        -- ...and that needs no further warning

drop index reconciler.payments_by_reference, reconciler.payments_unmatched,
    reconciler.payments_unfinished, reconciler.payments_by_order;

update reconciler.payments p set
    reference = reconciler.trimmed(reference),
    merchant_reference = entry ->> 'merchant_reference',
    listed_at = made_at,
    status = entry #>> '{record,status}',
    singapay_id = entry #>> '{record,singapay_id}',
    singapay_status = entry #>> '{record,singapay_status}',
    reported_amount = (entry #>> '{record,reported_amount}')::numeric,
    gross_amount = (entry #>> '{record,gross_amount}')::numeric,
    foreign_currency = entry #>> '{record,foreign_currency}',
    fee = (entry #>> '{record,fee}')::numeric,
    failure_code = entry #>> '{record,failure_code}',
    failure_reason = entry #>> '{record,failure_reason}',
    finished_at = (entry #>> '{record,finished_at}')::timestamptz,
    first_seen_at = changed_at,
    (source, source_key) = (
        select source, source_key from reconciler.transactions where id = p.transaction_id),
    firm = exists (
        select from reconciler.events
        where transaction_id = p.transaction_id and from_status <> to_status
            and to_status = 'success' and actor <> 'reconciler'),
    applied = matched or transaction_id is null,
    reported = matched;

alter table reconciler.payments
    drop entry, drop finality, drop matched,
    -- Led by the list, the key would tempt the planner to read a whole list for one number.
    drop constraint payments_pkey, add primary key (entry_id, kind, account_id),
    alter first_seen_at set not null,
    add owned boolean generated always as (transaction_id is not null or source is not null) stored,
    add at timestamptz generated always as (coalesce(made_at, first_seen_at)) stored;

create unique index payments_by_id on reconciler.payments (id);
create index payments_by_number on reconciler.payments (reference, at);
create index payments_unowned on reconciler.payments (reference, at)
    where not owned and coalesce(status not in ('failed', 'cancelled', 'expired'), true);
create index payments_unapplied on reconciler.payments (reference) where not applied;
-- No order owns two payments. No payment can have two owners, for it has room for one.
create unique index payments_by_order on reconciler.payments (transaction_id, reference)
    where transaction_id is not null;
create unique index payments_by_their_order on reconciler.payments
    (source, source_key, reference, kind, account_id) where source is not null;

-- Conditions that several statements share. Each is one expression, which Postgres writes into the
-- statement before it plans, so an index serves it.

-- A row's account. Rows of the default account may spell it as null or empty.
create function reconciler.account_of(t reconciler.transactions, default_account text) returns text
language sql immutable as $$
    select coalesce(nullif(reconciler.trimmed(t.account_id), ''), default_account)
$$;

create function reconciler.is_in(t reconciler.transactions, kind text, spellings text[])
returns boolean language sql immutable as $$
    select t.kind = kind and reconciler.trimmed(coalesce(t.account_id, '')) = any (spellings)
$$;

-- It has a check ahead. Naming both values of the index's third column lets its fourth be searched.
create function reconciler.waits_in(t reconciler.transactions, kind text, spellings text[])
returns boolean language sql immutable as $$
    select reconciler.is_in(t, kind, spellings)
        and (t.status = 'pending') = any (array[true, false]) and t.next_check_at is not null
$$;

create function reconciler.is_on_number(t reconciler.transactions, number text) returns boolean
language sql immutable as $$
    select reconciler.trimmed(t.reference) = number and reconciler.is_invoice(t.kind)
$$;

create function reconciler.is_unfinished(t reconciler.transactions) returns boolean
language sql immutable as $$
    select t.status = 'pending' or t.next_check_at is not null or t.review_reason is not null
$$;

-- Nobody owns it, and it has moved money or still may.
create function reconciler.is_unclaimed(p reconciler.payments) returns boolean
language sql immutable as $$
    select not p.owned and coalesce(p.status not in ('failed', 'cancelled', 'expired'), true)
$$;

create function reconciler.needs_reading(n reconciler.numbers) returns boolean
language sql immutable as $$ select n.unread_from is not null or n.again_at is not null $$;

create function reconciler.fresh_since(t reconciler.transactions) returns timestamptz
language sql immutable as $$
    select reconciler.fresh_since(t.status, t.verdict, coalesce(t.began_at, t.created_at))
$$;

-- Which rows a replica may ask about. A channel is a kind, a space and an account. In each of
-- held_channels, rows are left alone unless they are fresher than its time in held_up_to.
create type reconciler.claim_filter as (
    default_account text, accounts text[], all_but boolean, held_channels text[],
    held_up_to timestamptz[], due_by timestamptz
);

-- How many rows a claim takes in one order, and after which.
create type reconciler.claim_part as (most integer, after_rank timestamptz, after_id bigint);

create function reconciler.may_claim(t reconciler.transactions, filter reconciler.claim_filter)
returns boolean language sql stable as $$
    select t.next_check_at <= least(now(), filter.due_by)
        and (t.not_before is null or t.not_before <= now())
        and not reconciler.is_invoice(t.kind)
        and (reconciler.account_of(t, filter.default_account) = any (filter.accounts))
            <> filter.all_but
        and (reconciler.fresh_since(t) <= filter.held_up_to[array_position(filter.held_channels,
            t.kind || ' ' || reconciler.account_of(t, filter.default_account))]) is not true
$$;

-- For each of the kinds and each account as its rows spell it, the next check on a pending row and
-- on a finished one. It hops along an index, so it costs the same for ten rows as for a million.
create function reconciler.next_checks(kinds text[])
returns table (kind text, account text, pending boolean, next_check_at timestamptz)
language sql stable as $$
    with recursive hops as (
        select first.* from unnest(kinds) as asked (kind), lateral (
            select t.kind, reconciler.trimmed(coalesce(account_id, '')) as account,
                status = 'pending' as pending, t.next_check_at
            from reconciler.transactions t
            where t.next_check_at is not null and t.kind = asked.kind
            order by 2, 3, 4 limit 1) as first
        union all
        select next.* from hops, lateral (
            select t.kind, reconciler.trimmed(coalesce(account_id, '')), status = 'pending',
                t.next_check_at
            from reconciler.transactions t
            where t.next_check_at is not null and t.kind = hops.kind
                and (reconciler.trimmed(coalesce(account_id, '')), status = 'pending')
                    > (hops.account, hops.pending)
            order by 2, 3, 4 limit 1) as next
    )
    select * from hops
$$;

-- Puts the fleet's claims in line. `open`: the next free slot is near enough to reserve.
create function reconciler.lock_budget(
    lead interval, out now timestamptz, out first_slot timestamptz, out open boolean)
language plpgsql as $$
begin
    select next_slot_at into first_slot from reconciler.budget for update;
    now := clock_timestamp();
    first_slot := greatest(first_slot, now);
    open := first_slot <= now + lead;
end $$;

-- A pause is first probed after 5 s, and then 10, 20, 40 and 60 s apart.
create function reconciler.next_probe_at(pause reconciler.pauses) returns timestamptz
language sql stable as $$
    select now() + interval '1 second' * least(10 * 2 ^ least(pause.probes, 3), 60)
$$;

-- Indexes use some of these, so every role that writes a transaction does. Triggers' are left out.
do $$
declare
    shared regprocedure;
begin
    for shared in
        select oid from pg_proc
        where pronamespace = 'reconciler'::regnamespace and not prosecdef
    loop
        execute format('grant execute on function %s to public', shared);
    end loop;
end $$;

-- The batches that the daemon sends. A change has an event if it has a from_status.
create type reconciler.change as (
    id bigint, revision bigint, status text, review_reason text, settled_at timestamptz,
    left_at timestamptz, resolved_at timestamptz, verdict text, singapay_id text,
    singapay_status text, reported_amount numeric, fee numeric, failure_code text,
    failure_reason text, finished_at timestamptz, attempts integer, misses integer,
    last_checked_at timestamptz, next_check_at timestamptz, not_before timestamptz,
    last_error text, error_code text, lease bigint, source_state text, source_word text,
    source_meaning text, source_fingerprint text, write_due_at timestamptz,
    write_attempts integer, details text, webhook_state text, webhook_wait_until timestamptz,
    webhook_body bytea, from_status text, actor text, evidence jsonb
);
create type reconciler.ownership as (
    payment bigint, ours bigint, theirs bigint, firm boolean, interchangeable boolean
);
grant usage on type reconciler.change, reconciler.ownership, reconciler.claim_filter,
    reconciler.claim_part to public;

-- Every order on every VA number and link: ours, and the merchant's that we do not track.
create view reconciler.orders as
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
        amount, nullif(merchant_reference, '') as name, created_at, expires_at,
        case when began_at > created_at then began_at end as numbered_at,
        coalesce(resolved_at, left_at, settled_at) as left_at, known_at, status,
        case when source_state = 'detached' then 'other' else source_meaning end as meaning,
        coalesce(resolved_at, left_at) is not null as seen_leaving,
        resolved_at is not null as resolved,
        review_reason is distinct from 'invalid' or next_check_at is not null as readable
    from reconciler.transactions
    where reconciler.is_invoice(kind)
    union all
    select null, id, source, source_key, kind, account_id, number,
        amount, merchant_reference, created_at, expires_at, null, left_at, null, null, meaning,
        false, false, readable
    from reconciler.untracked_orders u
    where not exists (
        select from reconciler.transactions t
        where (t.source, t.source_key) = (u.source, u.source_key) and t.source_state <> 'detached'
            and reconciler.trimmed(t.reference) is not distinct from u.number
        offset 0)
) as o;

-- A role that was granted the old tables gets the new ones too.
do $$
declare
    granted record;
begin
    for granted in
        select case grantee when 0 then 'public' else grantee::regrole::text end as role,
            string_agg(privilege_type, ', ') as privileges
        from pg_class, aclexplode(relacl)
        where oid = 'reconciler.scans'::regclass and grantee <> relowner
        group by grantee
    loop
        execute format(
            'grant %s on reconciler.lists, reconciler.spans, reconciler.readers, reconciler.numbers,
                 reconciler.changed_numbers, reconciler.untracked_orders, reconciler.orders,
                 reconciler.clock, reconciler.progress to %s',
            granted.privileges, granted.role);
    end loop;
end $$;

-- What it says was read depended on which orders were waiting, so the lists are read anew.
drop table reconciler.scans;

create or replace function reconciler.before_insert() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if scale(new.amount) > 2 then
        new.amount := trim_scale(new.amount);
    end if;
    if new.status <> 'pending' then
        new.settled_at := coalesce(new.settled_at, now());
    end if;
    if new.created_at > clock_timestamp() + interval '1 minute' then
        new.began_at := now();
    end if;
    new.next_check_at := coalesce(new.next_check_at,
        coalesce(new.settled_at, new.began_at, new.created_at)
            + reconciler.first_check(new.kind, new.status));
    -- A look at the list that began before the row was here is no check on it.
    if reconciler.is_invoice(new.kind) and new.next_check_at < now() then
        new.next_check_at := now();
    end if;
    return new;
end $$;

create or replace function reconciler.on_outside_write() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    soonest timestamptz := greatest(now(), old.not_before);
    edited boolean := (new.kind, new.reference, new.amount, new.account_id, new.merchant_reference,
            new.created_at, new.expires_at, new.options)
        is distinct from (old.kind, old.reference, old.amount, old.account_id,
            old.merchant_reference, old.created_at, old.expires_at, old.options);
begin
    new.revision := old.revision + 1;
    if scale(new.amount) > 2 then
        new.amount := trim_scale(new.amount);
    end if;
    if edited or new.status = 'pending' and old.status <> 'pending' then
        new.known_at := now();
    end if;
    if new.created_at <> old.created_at then
        new.began_at := case
            when new.created_at > clock_timestamp() + interval '1 minute' then now() end;
    end if;

    if new.status <> old.status then
        new.settled_at := case when new.status <> 'pending' then now() end;
        new.resolved_at := null;
        new.left_at := case
            when new.status = 'pending' then null
            when old.status = 'pending' or new.status = 'success' then now()
            else coalesce(old.left_at, old.settled_at) end;
        new.write_due_at := case
            when new.status <> 'pending' and new.source_state <> 'detached' then now() end;
        -- Doubts about the money outlive a status set by hand. Other flags end with the wait.
        if not (new.review_reason in ('amount_mismatch', 'reference_mismatch')
                or new.review_reason = 'conflict' and coalesce(new.verdict <> new.status, false))
        then
            new.review_reason := null;
        end if;
        new.next_check_at := case
            when new.status = 'pending' or new.verdict <> new.status then soonest
            -- The app has given up on something that Singapay may still carry out.
            when new.status in ('failed', 'cancelled') and new.verdict is null then soonest
            else soonest + reconciler.first_check(new.kind, new.status) end;
    elsif new.status = 'pending'
        and (edited or new.review_reason is null and new.next_check_at is null)
    then
        new.next_check_at := soonest;
    end if;

    if new.next_check_at is distinct from old.next_check_at then
        if new.next_check_at < new.not_before then
            new.next_check_at := new.not_before;
        end if;
        perform pg_notify('reconciler_wake', '');
    end if;

    if (new.status, new.review_reason) is distinct from (old.status, old.review_reason) then
        insert into reconciler.events
            (transaction_id, from_status, to_status, review_reason, actor, evidence)
        values (new.id, old.status, new.status, new.review_reason, 'app',
            jsonb_build_object('role', session_user));
    end if;
    return new;
end $$;

create or replace function reconciler.after_write() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if tg_op = 'INSERT' then
        insert into reconciler.tallies
        select kind, status, count(*), coalesce(sum(coalesce(amount, reported_amount)), 0)
        from added where status <> 'pending' group by kind, status;
        perform pg_notify('reconciler_wake', '');

        insert into reconciler.changed_numbers (kind, account_id, number)
        select distinct kind, coalesce(account_id, ''), reference
        from added where reconciler.is_invoice(kind);
    elsif tg_op = 'UPDATE' then
        insert into reconciler.tallies
        select kind, status, sum(sign), coalesce(sum(sign * coalesce(amount, reported_amount)), 0)
        from (select kind, status, amount, reported_amount, 1 as sign from added
              union all
              select kind, status, amount, reported_amount, -1 from removed) as changes
        where status <> 'pending' group by kind, status
        having sum(sign) <> 0 or sum(sign * coalesce(amount, reported_amount)) <> 0;

        -- An order that has changed in any way that matching reads, on its old number and its new.
        insert into reconciler.changed_numbers (kind, account_id, number)
        select distinct kind, coalesce(account_id, ''), reference
        from (select * from added union all select * from removed) as versions
        where reconciler.is_invoice(kind)
        group by id, kind, account_id, reference, amount, merchant_reference, created_at,
            expires_at, status, left_at, resolved_at, source_meaning
        having count(*) = 1;
    elsif tg_op = 'DELETE' then
        insert into reconciler.tallies
        select kind, status, -count(*), -coalesce(sum(coalesce(amount, reported_amount)), 0)
        from removed where status <> 'pending' group by kind, status;
        -- A foreign key would do this too, at the price of a look-up for every event written.
        delete from reconciler.events where transaction_id = any (array(select id from removed));

        insert into reconciler.changed_numbers (kind, account_id, number)
        select distinct kind, coalesce(account_id, ''), reference
        from removed where reconciler.is_invoice(kind) and status = 'pending';
    else
        -- Truncated. Ids may start over, so nothing may refer to the old ones.
        delete from reconciler.tallies;
        delete from reconciler.events;
        delete from reconciler.payments;
        delete from reconciler.lists;
        delete from reconciler.spans;
        delete from reconciler.readers;
        delete from reconciler.numbers;
        return null;
    end if;
    if found then
        perform pg_notify('reconciler_numbers', '');
    end if;
    return null;
end $$;

-- What the new columns would have held. Each update raises `revision`, as the daemon's own do.
with last_change as (
    select distinct on (transaction_id) transaction_id, at, actor, to_status
    from reconciler.events
    where (from_status <> to_status or actor like 'operator:%')
        and transaction_id in (
            select id from reconciler.transactions where reconciler.is_invoice(kind))
    order by transaction_id, id desc
)
update reconciler.transactions t
set revision = revision + 1,
    resolved_at = case when actor like 'operator:%' then at end,
    left_at = case when actor not like 'operator:%' then settled_at end
from last_change
where t.id = transaction_id and actor <> 'reconciler' and to_status = status
    and status <> 'pending';

update reconciler.transactions set revision = revision + 1, error_code = 'no_account'
where review_reason = 'invalid' and last_error like '%singapay.account_id%';

-- Their word was not kept. With no fingerprint, their row is read again.
update reconciler.transactions
set revision = revision + 1, left_at = now(), source_meaning = 'other', source_fingerprint = null
where reconciler.is_invoice(kind) and source_state in ('left', 'detached')
    and status in ('pending', 'expired') and resolved_at is null;

-- Open invoices, those in doubt too, have their lists read now. A row that is dated in the future
-- is asked about now.
update reconciler.transactions
set revision = revision + 1, next_check_at = greatest(now(), not_before),
    began_at = case when created_at > now() + interval '1 minute' then now() end
where status = 'pending' and (
    reconciler.is_invoice(kind) and review_reason is distinct from 'invalid'
    or created_at > now() + interval '1 minute' and next_check_at is not null);

insert into reconciler.changed_numbers (kind, account_id, number, routine)
select distinct kind, account_id, reference, true from reconciler.payments
where not applied or not owned and status in ('success', 'refunded');
