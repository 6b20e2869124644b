-- The audit: what it has read, what it has found, and whose turn it is.

create index payments_by_day on reconciler.payments (listed_at);

create table reconciler.audit (
    only_row boolean primary key default true check (only_row),
    run bigint not null default 0, -- raised by each run, and its lease
    leased_until timestamptz,
    whole_at timestamptz,          -- when a run last ended with nothing unread
    revisited_on date              -- when the daily run last looked at earlier days again
);
insert into reconciler.audit default values;

create table reconciler.audit_days (
    day date primary key,
    whole_at timestamptz,
    -- These are the daily run's.
    first_tried_at timestamptz,
    tries integer not null default 0,
    retry_at timestamptz,
    is_done boolean not null default false
);

-- The stretches of each list that the audit has read. One that is under way has its `reading`.
create table reconciler.audit_readings (
    id bigint generated always as identity primary key,
    kind text not null,
    account_id text not null,
    read_from timestamptz not null,
    read_to timestamptz not null,
    began_at timestamptz not null,
    reading jsonb,
    skipped integer not null default 0 -- entries with no reference or no time
);
create index audit_readings_by_list on reconciler.audit_readings (kind, account_id, read_to);

-- Each transaction that was asked about singly. The empty reference stands for the list.
create table reconciler.audit_asks (
    reference text,
    kind text,
    account_id text,
    asked_at timestamptz not null,
    failed boolean not null,
    primary key (reference, kind, account_id)
);

-- The orders of the run under way, so that they need not fit in memory.
create unlogged table reconciler.audit_orders (
    id bigint generated always as identity primary key,
    run bigint not null,
    -- own: an app's row in transactions. source: the merchant's row. linked: our row for that.
    -- entry: no order, but a reference that Singapay lists.
    origin text not null,
    kind text not null,
    account_id text not null,
    reference text not null,
    transaction_id bigint,
    source text,
    source_key text,
    state text,
    word text,
    name text,
    amount numeric,
    created_at timestamptz,
    expires_at timestamptz,
    options text
);
create index audit_orders_by_reference on reconciler.audit_orders (run, kind, account_id, reference);
create index audit_orders_by_key on reconciler.audit_orders (source_key) where source is not null;

-- The references or names that a pass over a table is for: see `Pass`. As an array, whose length
-- the planner cannot see, they are always looked up by hash.
create function reconciler.audit_wants(run bigint, pass text) returns text[]
language sql stable as $$
    select array(
        select case when pass = 'named' then min(name) else reference end
        from reconciler.audit_orders o
        where o.run = $1 group by reference
        having case pass
            when 'related' then bool_or(reconciler.is_invoice(kind))
            when 'missing' then not bool_and(reconciler.is_invoice(kind))
                or not bool_or(origin in ('own', 'source'))
            else bool_and(origin = 'entry') and min(name) is not null end)
$$;
grant execute on function reconciler.audit_wants to public;

create table reconciler.findings (
    id bigint generated always as identity primary key,
    identity text not null unique, -- a hash of what it is about
    facts text not null,           -- a hash of what each side says; an acceptance lapses with it
    type text not null,
    kind text not null,
    account_id text not null,
    reference text not null,
    day date not null,             -- its payment's, or else its order's
    ordered_on date,
    transaction_id bigint,
    source text,
    source_key text,
    merchant_reference text,
    order_status text,
    amount numeric,
    singapay_id text,
    singapay_status text,
    reported_amount numeric,
    difference numeric not null,
    run bigint not null,           -- the last that found it
    is_logged boolean not null default false,
    found_at timestamptz not null default now(),
    closed_at timestamptz,
    accepted_at timestamptz,
    accepted_by text,
    note text
);
create index findings_open on reconciler.findings (day) where closed_at is null;
create index findings_by_reference on reconciler.findings (reference) where closed_at is null;

-- Truncating `transactions` empties our copy of the lists, so nothing counts as read any more.
create function reconciler.forget_readings() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    delete from reconciler.audit_readings;
    delete from reconciler.audit_asks;
    return null;
end $$;

create trigger forget_readings after truncate on reconciler.transactions
for each statement execute function reconciler.forget_readings();

-- A role that was granted the other tables gets these too.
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
        execute format(
            'grant %s on reconciler.audit, reconciler.audit_days, reconciler.audit_readings,
                 reconciler.audit_asks, reconciler.audit_orders, reconciler.findings to %s',
            granted.privileges, granted.role);
    end loop;
end $$;
