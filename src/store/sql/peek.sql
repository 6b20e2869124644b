-- What could be claimed now. Reads only. $6: how far to count.
with {pauses}
select
    now(),
    (select count(*) from (
        select from reconciler.transactions t where {due} and {unpaused}
        order by next_check_at limit $6) as few) as due,
    (select true from reconciler.transactions t where {due} and {probeable}
     order by next_check_at limit 1) is not null as probe,
    least(
        (select next_check_at from reconciler.transactions
         where next_check_at > now() and not reconciler.is_invoice(kind)
         order by next_check_at limit 1),
        (select min((pause).probe_at) from pauses where not ripe)
    ) as next_at,
    (select va_route from reconciler.fleet)
