-- Takes one paused row to find out whether the pause can end, and puts the next probe off.
-- A row whose last check went well is the fairest test.
with {pauses}, {budget},
candidate as materialized (
    select * from (
        select id, kind, {account} as account, not_before, created_at, last_error
        from reconciler.transactions t
        where {due} and {probeable}
        order by next_check_at
        limit (select case when open then 200 else 0 end from budget)
        for no key update skip locked
    ) as few
    order by last_error is not null, created_at desc
    limit 1
),
probed as (
    update reconciler.pauses p set {put_off}
    from candidate
    where probe_at <= now() and reconciler.covers(p, candidate.kind, candidate.account)
    returning p.id
),
picked as (
    select id, not_before, false as young from candidate
    where exists (select from probed)
),
{lease}
