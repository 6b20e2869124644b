-- Stores entries of a kind that is not matched. A list and an inquiry each lack some of what the
-- other says, so neither wipes that out.
insert into reconciler.payments as p (
    kind, account_id, first_seen_at, changed_at, entry_id, reference, merchant_reference,
    listed_at, made_at, status, singapay_id, singapay_status, reported_amount, gross_amount,
    foreign_currency, fee, finished_at)
select distinct on (e.id) :kind, :account, now(), now(), e.id, e.reference, e.merchant_reference,
    e.listed_at, e.made_at, r.*
from jsonb_to_recordset(:entries) as e (
        id text, reference text, merchant_reference text, listed_at timestamptz,
        made_at timestamptz, record jsonb),
    jsonb_to_record(e.record) as r (
        status text, singapay_id text, singapay_status text, reported_amount numeric,
        gross_amount numeric, foreign_currency text, fee numeric, finished_at timestamptz)
order by e.id
on conflict (kind, account_id, entry_id) do update
set reference = coalesce(nullif(excluded.reference, ''), p.reference),
    merchant_reference = coalesce(excluded.merchant_reference, p.merchant_reference),
    listed_at = coalesce(excluded.listed_at, p.listed_at),
    made_at = coalesce(excluded.made_at, p.made_at),
    fee = coalesce(excluded.fee, p.fee),
    (status, singapay_status, reported_amount, gross_amount, foreign_currency, finished_at)
        = (excluded.status, excluded.singapay_status, excluded.reported_amount,
            excluded.gross_amount, excluded.foreign_currency, excluded.finished_at),
    changed_at = now()
-- A list has no word for a payout that has come back.
where (p.status, excluded.status) is distinct from ('refunded', 'success')
