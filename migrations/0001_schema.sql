create table reconciler.transactions (
    id bigint generated always as identity primary key,

    -- What an app inserts. The bounds keep every row readable by the daemon.
    kind text not null constraint kind_is_known check (kind in (
        'card', 'va', 'disbursement', 'ewallet_payout', 'qris_payout',
        'qris', 'ewallet', 'va_number', 'payment_link')),
    reference text not null,
    amount numeric constraint amount_is_money
        check (amount >= 0 and amount < 1e18 and scale(amount) <= 8),
    account_id text,
    merchant_reference text,
    created_at timestamptz not null default now() constraint created_at_is_a_date
        check (created_at between '1970-01-01Z' and '9999-12-31Z'),
    expires_at timestamptz constraint expires_at_is_a_date
        check (expires_at between '1970-01-01Z' and '9999-12-31Z'),
    options jsonb,

    -- Where it stands.
    status text not null default 'pending' constraint status_is_known check (status in (
        'pending', 'success', 'failed', 'cancelled', 'expired', 'refunded')),
    review_reason text constraint review_reason_is_known check (review_reason in (
        'not_found', 'overdue', 'unknown_status', 'amount_mismatch', 'amount_missing',
        'reference_mismatch', 'invalid', 'conflict', 'write_failed', 'unmapped_status')),
    settled_at timestamptz,

    -- What Singapay said.
    singapay_id text,
    singapay_status text,
    reported_amount numeric,
    fee numeric,
    failure_code text,
    failure_reason text,
    finished_at timestamptz,

    -- The polling.
    attempts integer not null default 0,
    last_checked_at timestamptz,
    next_check_at timestamptz,
    last_error text,

    -- The columns below are the daemon's own and may change in any release.
    revision bigint not null default 0, -- raised by every write; see on_outside_write
    lease bigint,                       -- the revision at which a replica claimed the row
    not_before timestamptz,             -- no request may be sent earlier; also a lease's end
    misses integer not null default 0,  -- not-found answers in a row
    verdict text,                       -- the last final status that Singapay gave

    source text,
    source_key text,
    source_state text,
    source_word text,                   -- the status word that we wrote to their row
    source_print text,                  -- a hash of their row as we last read it
    write_due_at timestamptz,           -- set while a write-back is owed
    write_attempts integer not null default 0
)
-- Room for a claim to rewrite a row in place, touching no index. Singapay's answer fills it later.
with (fillfactor = 50);

create unique index transactions_identity on reconciler.transactions (
    reference, kind, coalesce(account_id, ''),
    (case when kind = 'va_number' then coalesce(merchant_reference, '') else '' end));

-- Every other index but the last leaves finished rows out, so history costs a claim nothing.
create index transactions_due on reconciler.transactions (next_check_at, id)
    where next_check_at is not null and kind not in ('va_number', 'payment_link');
create index transactions_young on reconciler.transactions (created_at, id, next_check_at)
    where next_check_at is not null and kind not in ('va_number', 'payment_link');
create index transactions_listed on reconciler.transactions
    (kind, coalesce(account_id, ''), (status = 'pending'), next_check_at)
    where next_check_at is not null and kind in ('va_number', 'payment_link', 'qris');
create index transactions_flagged on reconciler.transactions (id)
    where review_reason is not null;
create unique index transactions_linked on reconciler.transactions (source, source_key)
    where source_state <> 'detached';
create index transactions_watched on reconciler.transactions (source, source_key)
    where source_state <> 'detached'
        and (source_state in ('open', 'returned') or status = 'pending' or review_reason is not null);
create index transactions_owed on reconciler.transactions (write_due_at)
    where write_due_at is not null;
create index transactions_settled on reconciler.transactions (settled_at)
    where settled_at is not null;

create table reconciler.events (
    id bigint generated always as identity primary key,
    transaction_id bigint not null,
    at timestamptz not null default clock_timestamp(),
    from_status text not null,
    to_status text not null,
    review_reason text,
    actor text not null,
    evidence jsonb not null
);
create index events_by_transaction on reconciler.events (transaction_id, id);

-- Events that the callback has not accepted yet.
create table reconciler.deliveries (
    event_id bigint primary key references reconciler.events on delete cascade,
    transaction_id bigint not null,
    webhook_id uuid not null default gen_random_uuid(),
    attempts integer not null default 0,
    next_attempt_at timestamptz not null default now()
);
create index deliveries_due on reconciler.deliveries (next_attempt_at);
create index deliveries_in_order on reconciler.deliveries (transaction_id, event_id);

-- The fleet's request budget: the first moment that no replica has reserved.
create table reconciler.budget (
    only_row boolean primary key default true check (only_row),
    next_slot_at timestamptz not null default now()
);
insert into reconciler.budget default values;

create table reconciler.fleet (
    only_row boolean primary key default true check (only_row),
    va_route text,
    callbacks boolean not null default false
);
insert into reconciler.fleet default values;

-- The first check after a row gets a status. The daemon copies these from its settings, so that
-- the triggers can schedule rows that an app writes.
create table reconciler.first_checks (
    kind text,
    status text,
    delay interval not null,
    primary key (kind, status)
);

create table reconciler.pauses (
    id bigint generated always as identity primary key,
    cause text not null,
    kind text,                -- null: every kind
    accounts text[] not null,
    all_but boolean not null, -- true: every account except those listed
    detail text not null,
    since timestamptz not null default now(),
    renewed_at timestamptz not null default now(),
    probe_at timestamptz not null,
    probes integer not null default 0
);

create function reconciler.covers(pause reconciler.pauses, kind text, account text)
returns boolean language sql immutable as $$
    select (pause.kind is null or pause.kind = kind)
        and (account = any (pause.accounts)) <> pause.all_but
$$;

-- One of Singapay's lists, for one account.
create table reconciler.scans (
    kind text,
    account_id text,
    lease bigint not null default 0,
    leased boolean not null default true,
    next_page_at timestamptz not null,
    covered_from timestamptz,  -- the list has been read whole from here...
    covered_to timestamptz,    -- ...to here
    looked_at timestamptz,     -- when the last finished round began
    round jsonb,               -- the round under way
    primary key (kind, account_id)
);

-- Entries read from the lists.
create table reconciler.payments (
    kind text,
    account_id text,
    entry_id text,
    reference text not null,
    made_at timestamptz,
    finality text not null,
    entry jsonb not null,
    changed_at timestamptz not null,
    matched boolean not null default false, -- compared with the orders since it last changed
    transaction_id bigint,                  -- the one order that it paid; outlives that order
    primary key (kind, account_id, entry_id)
);
create index payments_by_reference on reconciler.payments (reference, kind, account_id);
create index payments_unmatched on reconciler.payments (kind, account_id) where not matched;
create index payments_unfinished on reconciler.payments (kind, account_id)
    where finality = 'unfinished';
create index payments_by_age on reconciler.payments (changed_at);
create unique index payments_by_order on reconciler.payments (transaction_id);

-- Whose turn it is to read each merchant table.
create table reconciler.sources (
    name text primary key,
    next_read_at timestamptz not null
);

-- Merchant rows that cannot be tracked, kept so that each is warned about once.
create table reconciler.skipped (
    source text,
    source_key text,
    source_print text,
    problem text not null,
    at timestamptz not null default now(),
    primary key (source, source_key)
);

-- Finished transactions, as differences to be summed. Appending never makes two writers wait
-- for each other; the daemon folds the rows together.
create table reconciler.tallies (
    kind text not null,
    status text not null,
    count bigint not null,
    amount numeric not null
);

-- The trigger functions run as their owner: an app needs rights on `transactions` alone.

create function reconciler.first_check(kind text, status text) returns interval
language sql stable as $$
    select coalesce(
        (select f.delay from reconciler.first_checks f where f.kind = $1 and f.status = $2),
        case when $2 = 'pending' then interval '5 seconds' end)
$$;

create function reconciler.before_insert() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if scale(new.amount) > 2 then
        new.amount := trim_scale(new.amount);
    end if;
    if new.status <> 'pending' then
        new.settled_at := coalesce(new.settled_at, now());
    end if;
    new.next_check_at := coalesce(new.next_check_at,
        coalesce(new.settled_at, new.created_at) + reconciler.first_check(new.kind, new.status));
    return new;
end $$;

create trigger before_insert before insert on reconciler.transactions
for each row execute function reconciler.before_insert();

-- The daemon raises `revision` by one and records its own events. Any other write, an ORM's that
-- puts back a stale `revision` included, is somebody else's and gets the same bookkeeping here.
create function reconciler.on_outside_write() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    soonest timestamptz := greatest(now(), old.not_before);
begin
    new.revision := old.revision + 1;
    if scale(new.amount) > 2 then
        new.amount := trim_scale(new.amount);
    end if;

    if new.status <> old.status then
        new.settled_at := case when new.status <> 'pending' then now() end;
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
            else soonest + reconciler.first_check(new.kind, new.status) end;
    elsif new.status = 'pending' and (
        (new.kind, new.reference, new.amount, new.account_id, new.merchant_reference,
            new.created_at, new.expires_at, new.options)
        is distinct from
        (old.kind, old.reference, old.amount, old.account_id, old.merchant_reference,
            old.created_at, old.expires_at, old.options)
        or new.review_reason is null and new.next_check_at is null)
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

create trigger on_outside_write before update on reconciler.transactions
for each row when (new.revision <> old.revision + 1)
execute function reconciler.on_outside_write();

create function reconciler.after_write() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if tg_op = 'INSERT' then
        insert into reconciler.tallies
        select kind, status, count(*), coalesce(sum(coalesce(amount, reported_amount)), 0)
        from added where status <> 'pending' group by kind, status;
        perform pg_notify('reconciler_wake', '');
    elsif tg_op = 'UPDATE' then
        insert into reconciler.tallies
        select kind, status, sum(sign), coalesce(sum(sign * coalesce(amount, reported_amount)), 0)
        from (select kind, status, amount, reported_amount, 1 as sign from added
              union all
              select kind, status, amount, reported_amount, -1 from removed) as changes
        where status <> 'pending' group by kind, status
        having sum(sign) <> 0 or sum(sign * coalesce(amount, reported_amount)) <> 0;

        -- Once one order on a VA is decided, a payment that several disputed may have an owner.
        if exists (select from added where kind = 'va_number' and status <> 'pending') then
            update reconciler.transactions set next_check_at = now()
            where id in (
                select rival.id
                from added join removed using (id)
                join reconciler.transactions rival
                    on (rival.reference, rival.kind) = (added.reference, added.kind)
                where added.kind = 'va_number' and added.status <> removed.status
                    and rival.status = 'pending' and rival.next_check_at is null
                    and rival.review_reason in ('conflict', 'amount_mismatch')
                for no key update of rival skip locked);
        end if;
    elsif tg_op = 'DELETE' then
        insert into reconciler.tallies
        select kind, status, -count(*), -coalesce(sum(coalesce(amount, reported_amount)), 0)
        from removed where status <> 'pending' group by kind, status;
        -- A foreign key would do this too, at the price of a look-up for every event written.
        delete from reconciler.events where transaction_id = any (array(select id from removed));
    else
        -- Truncated. Ids may start over, so nothing may refer to the old ones.
        delete from reconciler.tallies;
        delete from reconciler.events;
        delete from reconciler.payments;
        delete from reconciler.scans;
    end if;
    return null;
end $$;

create trigger after_insert after insert on reconciler.transactions
referencing new table as added
for each statement execute function reconciler.after_write();
create trigger after_update after update on reconciler.transactions
referencing old table as removed new table as added
for each statement execute function reconciler.after_write();
create trigger after_delete after delete on reconciler.transactions
referencing old table as removed
for each statement execute function reconciler.after_write();
create trigger after_truncate after truncate on reconciler.transactions
for each statement execute function reconciler.after_write();

create function reconciler.announce() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if exists (select from added) then
        insert into reconciler.deliveries (event_id, transaction_id)
        select id, transaction_id from added where (select callbacks from reconciler.fleet);
        perform pg_notify('reconciler_events', '');
    end if;
    return null;
end $$;

create trigger announce after insert on reconciler.events
referencing new table as added
for each statement execute function reconciler.announce();
