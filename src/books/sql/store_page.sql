-- Stores some entries, and queues the VA numbers or links that they change, but for :not_yet. A list
-- and an inquiry each lack some of what the other says, so neither wipes that out.
with stored as (
    insert into reconciler.payments as p (
        kind, account_id, first_seen_at, changed_at, entry_id, reference, merchant_reference,
        listed_at, made_at, open_until, details, payee_bank, payee_digits, payee_is_own,
        status, singapay_id, singapay_status, reported_amount, gross_amount, foreign_currency, fee,
        failure_code, failure_reason, finished_at)
    select :kind, :account, now(), now(), e.id, e.reference, e.merchant_reference,
        e.listed_at, e.made_at, e.open_until, e.details, payee_bank, payee_digits, payee_is_own, r.*
    from jsonb_to_recordset(:entries) as e (
            id text, reference text, merchant_reference text, listed_at timestamptz,
            made_at timestamptz, open_until timestamptz, details text, payee_bank text,
            payee_digits text, payee_is_own boolean, record jsonb),
        jsonb_to_record(e.record) as r (
            status text, singapay_id text, singapay_status text, reported_amount numeric,
            gross_amount numeric, foreign_currency text, fee numeric, failure_code text,
            failure_reason text, finished_at timestamptz)
    order by e.id
    on conflict (kind, account_id, entry_id) do update
    set reference = coalesce(nullif(excluded.reference, ''), p.reference),
        merchant_reference = coalesce(excluded.merchant_reference, p.merchant_reference),
        listed_at = coalesce(excluded.listed_at, p.listed_at),
        made_at = coalesce(excluded.made_at, p.made_at),
        fee = coalesce(excluded.fee, p.fee),
        payee_bank = coalesce(excluded.payee_bank, p.payee_bank),
        payee_digits = coalesce(excluded.payee_digits, p.payee_digits),
        payee_is_own = coalesce(excluded.payee_is_own, p.payee_is_own),
        (open_until, status, singapay_id, singapay_status, reported_amount, gross_amount,
            foreign_currency, failure_code, failure_reason, finished_at, details, changed_at,
            applied, ownerless)
        = (excluded.open_until, excluded.status, excluded.singapay_id, excluded.singapay_status,
            excluded.reported_amount, excluded.gross_amount, excluded.foreign_currency,
            excluded.failure_code, excluded.failure_reason, excluded.finished_at, excluded.details,
            now(), p.transaction_id is null, false)
    where ((p.open_until, p.status, p.singapay_status, p.reported_amount, p.gross_amount,
                p.foreign_currency, p.finished_at, p.details is null)
            is distinct from (excluded.open_until, excluded.status, excluded.singapay_status,
                excluded.reported_amount, excluded.gross_amount, excluded.foreign_currency,
                excluded.finished_at, excluded.details is null)
            or excluded.reference not in ('', p.reference)
            or (p.merchant_reference, p.listed_at, p.made_at, p.fee, p.payee_is_own)
            is distinct from (coalesce(excluded.merchant_reference, p.merchant_reference),
                coalesce(excluded.listed_at, p.listed_at), coalesce(excluded.made_at, p.made_at),
                coalesce(excluded.fee, p.fee), coalesce(excluded.payee_is_own, p.payee_is_own)))
        and (not p.owned or p.reference = excluded.reference)
        and case when reconciler.is_invoice(:kind)
            -- The other reader saw it paid while this page was on its way, so this one may be older.
            then (p.changed_at > :asked_at and p.status in ('success', 'refunded')
                and excluded.status is distinct from 'refunded') is not true
            -- A list has no status for a payout that has come back.
            else (p.status, excluded.status) is distinct from ('refunded', 'success') end
    returning reference
)
insert into reconciler.changed_numbers (kind, account_id, number)
select distinct :kind, :account, reference from stored
where reconciler.is_invoice(:kind) and reference is distinct from :not_yet
