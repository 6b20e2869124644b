-- For each kind of work: whether some is due, is held by a lease or a rest, or there is none. A
-- hold that is longer than any lease excuses nothing.
with channels as materialized (
    select c.kind, c.account as spelling, account_id,
        now() + (:leases::interval[])[array_position(:kinds, c.kind)] as longest_hold
    from reconciler.next_checks(:kinds) c,
        coalesce(nullif(c.account, ''), :default_account) as account (account_id)
    -- Once a list has been read, it is followed for as long as an invoice on it is open.
    where (c.next_check_at <= now() or c.pending and reconciler.is_invoice(c.kind) and exists (
            select from reconciler.lists l
            where (l.kind, l.account_id) = (c.kind, account.account_id) and looked_at is not null
            offset 0))
        and (account_id = any (:accounts)) <> :all_but
        and not exists (
            select from reconciler.pauses p where reconciler.covers(p, c.kind, account_id))
),
states as (
    select reconciler.is_invoice(kind) as is_list, case
        when reconciler.is_invoice(kind) then not exists (
            select from reconciler.readers r
            where (r.kind, r.account_id, r.reader) = (c.kind, c.account_id, 'head')
                and next_page_at between now() and longest_hold offset 0)
        else exists (
            select from reconciler.transactions t
            where reconciler.waits_in(t, c.kind, array[spelling]) and next_check_at <= now()
                and (not_before between now() and longest_hold) is not true offset 0)
        end as due
    from channels c
),
-- A write that is being tried is put off for 10 s. One waits 5 minutes at most for its source's
-- mapping, and otherwise for as long as its `after` or its webhook's own time says.
owed as (
    select is_webhook from unnest(:live_sources::text[]) as live (source),
        unnest(array[false, true]) as is_webhook, lateral (
            select write_due_at, write_from, webhook_wait_until from reconciler.transactions t
            where t.source = live.source and write_due_at is not null
                and reconciler.owed_queue(webhook_state, review_reason)
                    = reconciler.owed_queue(case when is_webhook then '' end, null)
            order by write_due_at limit 1) as first
    where write_due_at not between now() + interval '15 seconds'
        and greatest(now(), write_from, webhook_wait_until) + interval '6 minutes'
),
held as (
    select name = 'callback' as is_callback from reconciler.endpoints
    where held_until between now() and now() + interval '1 hour'
)
select
    (select case bool_or(due) when true then 'due' when false then 'held' else 'empty' end
     from states where not is_list) as checks,
    (select case bool_or(due) when true then 'due' when false then 'held' else 'empty' end
     from states where is_list) as lists,
    coalesce((
        select 'due' from reconciler.changed_numbers c
        where exists (
            select from reconciler.transactions t
            where reconciler.is_on_number(t, reconciler.trimmed(c.number))
                and reconciler.is_unfinished(t) offset 0)
        limit 1), 'empty') as matching,
    coalesce((select 'due' from owed where not is_webhook limit 1), 'empty') as write_backs,
    coalesce((
        select 'due' from owed
        where is_webhook and not exists (select from held where not is_callback)
        limit 1), 'empty') as webhooks,
    -- If events are not being queued, every one of them is lost.
    coalesce((select 'due' from reconciler.fleet where not callbacks), (
        select case when next_attempt_at <= now() then 'due' else 'held' end
        from reconciler.deliveries d
        where not held and next_attempt_at <= now() + interval '25 seconds'
            and not exists (select from held where is_callback)
            and not reconciler.must_wait(d, :dry_runs)
        order by next_attempt_at limit 1), 'empty') as callbacks,
    array(
        select name from reconciler.sources
        where next_turn_at between now() + interval '10 seconds' and now() + interval '1 minute'
    ) as resting_sources,
    coalesce((select next_slot_at < now() - interval '5 seconds' from reconciler.budget), true)
        as budget_has_room
