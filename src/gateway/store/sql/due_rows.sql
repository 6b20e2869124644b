-- The rows that could be claimed now, counted no further than :most, and which classes have any.
-- A class is searched for only if the count stopped short and did not show it.
with few as (
    select count(*), coalesce(bool_or(fresh), false) as fresh,
        coalesce(bool_or(not fresh), false) as background
    from (
        select reconciler.fresh_since(t) > now() - :fresh_for as fresh
        from reconciler.transactions t where reconciler.may_claim(t, :filter)
        order by next_check_at limit :most) as longest_due
)
select count,
    fresh or background and count = :most and (
        select true from reconciler.transactions t
        where reconciler.may_claim(t, :filter) and reconciler.fresh_since(t) > now() - :fresh_for
        order by reconciler.fresh_since(t) desc limit 1) is not null as fresh,
    background or fresh and count = :most and (
        select true from reconciler.transactions t
        where reconciler.may_claim(t, :filter) and reconciler.fresh_since(t) <= now() - :fresh_for
        order by next_check_at limit 1) is not null as background,
    (select next_check_at from reconciler.transactions
     where next_check_at > now() and not reconciler.is_invoice(kind)
     order by next_check_at limit 1) as next_at,
    (select va_route from reconciler.fleet)
from few
