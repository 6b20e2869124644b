-- Stores the entries of one page, and queues the numbers that it changes, but for :not_yet.
with stored as (
    insert into reconciler.payments as p (
        kind, account_id, first_seen_at, changed_at, entry_id, reference, merchant_reference,
        listed_at, made_at, open_until, details, status, singapay_id, singapay_status,
        reported_amount, gross_amount, foreign_currency, fee, failure_code, failure_reason,
        finished_at)
    select :kind, :account, now(), now(), e.id, e.reference, e.merchant_reference,
        e.listed_at, e.made_at, e.open_until, e.details, r.*
    from jsonb_to_recordset(:entries) as e (
            id text, reference text, merchant_reference text, listed_at timestamptz,
            made_at timestamptz, open_until timestamptz, details text, record jsonb),
        jsonb_to_record(e.record) as r (
            status text, singapay_id text, singapay_status text, reported_amount numeric,
            gross_amount numeric, foreign_currency text, fee numeric, failure_code text,
            failure_reason text, finished_at timestamptz)
    order by e.id
    on conflict (kind, account_id, entry_id) do update
    set (reference, merchant_reference, listed_at, made_at, open_until, status, singapay_id,
            singapay_status, reported_amount, gross_amount, foreign_currency, fee, failure_code,
            failure_reason, finished_at, details, changed_at, applied, ownerless)
        = (excluded.reference, excluded.merchant_reference, excluded.listed_at, excluded.made_at,
            excluded.open_until, excluded.status, excluded.singapay_id, excluded.singapay_status,
            excluded.reported_amount, excluded.gross_amount, excluded.foreign_currency,
            excluded.fee, excluded.failure_code, excluded.failure_reason, excluded.finished_at,
            excluded.details, now(), p.transaction_id is null, false)
    where (p.reference, p.merchant_reference, p.listed_at, p.made_at, p.open_until, p.status,
            p.singapay_status, p.reported_amount, p.gross_amount, p.foreign_currency, p.fee,
            p.finished_at, p.details is null)
        is distinct from (excluded.reference, excluded.merchant_reference, excluded.listed_at,
            excluded.made_at, excluded.open_until, excluded.status, excluded.singapay_status,
            excluded.reported_amount, excluded.gross_amount, excluded.foreign_currency,
            excluded.fee, excluded.finished_at, excluded.details is null)
        and (not p.owned or p.reference = excluded.reference)
        -- The other reader saw it paid while this page was on its way, so this one may be older.
        and (p.changed_at > :asked_at and p.status in ('success', 'refunded')
            and excluded.status is distinct from 'refunded') is not true
    returning reference
)
insert into reconciler.changed_numbers (kind, account_id, number)
select distinct :kind, :account, reference from stored where reference is distinct from :not_yet
