-- Stores rows of a source that we do not track. One that was marked paid stays so, whatever word it
-- goes on to, unless that is refunded or pending.
insert into reconciler.untracked_orders as u (
    source, source_key, source_fingerprint, meaning, readable, kind, account_id, number, amount,
    merchant_reference, created_at, expires_at, left_at)
select :source, theirs.*, case when meaning <> 'pending' then now() end
from jsonb_to_recordset(:rows) as theirs (
    key text, fingerprint text, meaning text, readable boolean, kind text, account_id text,
    number text, amount numeric, merchant_reference text, created_at timestamptz,
    expires_at timestamptz)
order by key
on conflict (source, source_key, number) do update set
    (source_fingerprint, readable, kind, account_id, amount, merchant_reference, created_at,
        expires_at)
    = (excluded.source_fingerprint, excluded.readable, excluded.kind, excluded.account_id,
        excluded.amount, excluded.merchant_reference, excluded.created_at, excluded.expires_at),
    meaning = case when u.meaning in ('success', 'refunded')
        and excluded.meaning not in ('pending', 'refunded')
        then u.meaning else excluded.meaning end,
    left_at = case
        when excluded.meaning = 'pending' then null
        when excluded.meaning in ('success', 'refunded')
            and u.meaning not in ('success', 'refunded') then now()
        else coalesce(u.left_at, now()) end
