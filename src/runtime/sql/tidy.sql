-- Folds the tallies. Forgets old skipped rows, which are warned about anew if they remain, and old
-- readings of one number, which are made again if they are needed.
with forgotten as (
    delete from reconciler.skipped where at < now() - interval '30 days'
),
read_long_ago as (
    delete from reconciler.numbers where ctid = any (array(
        select ctid from reconciler.numbers n
        where not reconciler.needs_reading(n) and not awaits_head
            and coalesce(read_to < now() - interval '30 days', true)
            and coalesce(read_again_at < now() - interval '1 day', true)
        for update skip locked))
),
folded as (
    delete from reconciler.tallies
    where (kind, status) in (
        select kind, status from reconciler.tallies group by 1, 2 having count(*) > 1)
    returning *
)
insert into reconciler.tallies
select kind, status, sum(count), sum(amount) from folded group by 1, 2
