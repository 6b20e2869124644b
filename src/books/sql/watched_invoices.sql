-- Our rows on a list's numbers that are open, flagged or due, with the payment that each owns.
select t.*,
    (select p.id from reconciler.payments p
     where p.transaction_id = t.id and p.reference is not distinct from number
     union all
     select p.id from reconciler.payments p
     where (p.source, p.source_key) = (t.source, t.source_key)
         and (p.reference, p.kind) is not distinct from (number, t.kind)
     limit 1) as payment
from unnest(:numbers::text[]) as number, lateral (
    select * from reconciler.transactions t
    where reconciler.is_on_number(t, number) and reconciler.is_unfinished(t)
        and reconciler.is_in(t, :kind, :spellings)
        and (status = 'pending' or next_check_at <= now() or review_reason is not null)
    offset 0) as t
