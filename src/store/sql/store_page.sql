-- Stores the entries $4 of the list ($1, $2), as read in the round begun at $3.
insert into reconciler.payments as p
    (kind, account_id, entry_id, reference, made_at, finality, entry, changed_at)
select $1, $2, entry ->> 'id', entry ->> 'reference', (entry ->> 'made_at')::timestamptz,
    finality, entry, $3
from unnest($4::jsonb[], $5::text[]) as page (entry, finality)
on conflict (kind, account_id, entry_id) do update
    set reference = excluded.reference, made_at = excluded.made_at, finality = excluded.finality,
        entry = excluded.entry, changed_at = excluded.changed_at, matched = false
    where p.entry <> excluded.entry
