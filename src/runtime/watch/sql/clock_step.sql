-- Notes the time, and gives the seconds by which times that must have passed are still ahead. The
-- budget is never reserved for longer than :reserved.
with noted as (
    update reconciler.clock set seen_at = clock_timestamp()
    where only_row = (
        select only_row from reconciler.clock where seen_at < clock_timestamp()
        for update skip locked)
)
select extract(epoch from least(now() + interval '100 years', greatest(
    now(),
    (select seen_at from reconciler.clock),
    (select next_slot_at - :reserved::interval from reconciler.budget),
    (select max(looked_at) from reconciler.lists),
    (select max(read_to) from reconciler.spans)
)) - clock_timestamp())::float8,
    exists (select from reconciler.clock where seen_at >= clock_timestamp() + :noticed)
