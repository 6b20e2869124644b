-- A flag is as old as the first event since the last one that lacked it.
select review_reason as reason, count(*) as count,
    count(*) filter (where age < '1 day') as under_a_day,
    count(*) filter (where age >= '1 day' and age < '7 days') as under_a_week,
    count(*) filter (where age >= '7 days') as older,
    extract(epoch from max(age))::bigint as oldest_seconds
from reconciler.transactions t, lateral (
    select now() - coalesce(min(at), t.created_at) as age from reconciler.events
    where transaction_id = t.id and id > (
        select coalesce(max(id), 0) from reconciler.events
        where transaction_id = t.id and review_reason is distinct from t.review_reason)
) as flag
where review_reason is not null
group by review_reason order by count desc, reason
