-- The rows that have a check ahead, by channel and in groups of about the same age. An invoice's
-- age makes no difference to its cost.
select cohorts.*, lists.pages
from (
    select kind, reconciler.account_of(t, :default_account) as account_id,
        status = 'pending' as pending, review_reason is not null as flagged,
        reconciler.fresh_since(t) > now() - :fresh_for as fresh, avg(age) as age_seconds,
        count(*)::integer, count(*) filter (where next_check_at <= now())::integer as due
    from reconciler.transactions t,
        greatest(extract(epoch from now() - coalesce(began_at, created_at))::float8, 1) as age
    where next_check_at is not null
    group by 1, 2, 3, 4, 5, case when not reconciler.is_invoice(kind) then round(ln(age) * 4) end
) as cohorts left join reconciler.lists using (kind, account_id)
