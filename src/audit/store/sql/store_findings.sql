-- Stores what a run has found. A finding that comes back, or whose facts have changed, is news
-- again and no longer accepted.
with found as materialized (
    select distinct on (identity) * from (
        select *,
            md5(row(type, replace(kind, '_number', ''), account_id, source, source_key,
                case when source is null then transaction_id end,
                coalesce(payment, reference))::text)
                as identity,
            md5(row(order_state, trim_scale(amount), trim_scale(difference), is_refunded)::text)
                as facts
        from jsonb_to_recordset(:found) as f (
            is_checked boolean, type text, kind text, account_id text, reference text, day date,
            ordered_on date, transaction_id bigint, source text, source_key text,
            merchant_reference text,
            order_status text, order_state text, amount numeric, payment text, singapay_id text,
            singapay_status text, is_refunded boolean, reported_amount numeric, difference numeric,
            noticed_on date, certain boolean, candidates jsonb, circumstance text, payee_bank text,
            payee_digits text)
    ) as hashed
),
kept as (
    update reconciler.findings set run = :run
    where identity = any (array(select identity from found where not is_checked))
)
insert into reconciler.findings as f (
    run, identity, facts, type, kind, account_id, reference, day, ordered_on, transaction_id,
    source, source_key, merchant_reference, order_status, amount, singapay_id, singapay_status,
    reported_amount, difference, noticed_on, certain, candidates, circumstance, payee_bank,
    payee_digits, resolved_by, resolved_note)
select :run, identity, facts, type, kind, account_id, reference, day, ordered_on, transaction_id,
    source, source_key, merchant_reference, order_status, amount, singapay_id, singapay_status,
    reported_amount, difference, noticed_on, certain, candidates, circumstance, payee_bank,
    payee_digits, decision.*
from found left join lateral (
    select substr(actor, length('operator:') + 1), evidence ->> 'note'
    from reconciler.transactions t join reconciler.events e on e.transaction_id = t.id
    where t.id = found.transaction_id and resolved_at is not null and actor like 'operator:%'
        and evidence ->> 'note' is not null
    order by e.id desc limit 1) as decision on true
where is_checked
order by type, kind, reference
on conflict (identity) do update
set (run, facts, kind, reference, day, transaction_id, merchant_reference, order_status, amount,
        singapay_id, singapay_status, reported_amount, difference, certain, candidates, circumstance,
        payee_bank, payee_digits, resolved_by, resolved_note, closed_at)
    = (excluded.run, excluded.facts, excluded.kind, excluded.reference, excluded.day,
        excluded.transaction_id, excluded.merchant_reference, excluded.order_status,
        excluded.amount, excluded.singapay_id, excluded.singapay_status, excluded.reported_amount,
        excluded.difference, excluded.certain, excluded.candidates, excluded.circumstance,
        excluded.payee_bank, excluded.payee_digits, excluded.resolved_by, excluded.resolved_note,
        null),
    noticed_on = coalesce(excluded.noticed_on, case when f.closed_at is null then f.noticed_on end),
    is_logged = f.is_logged and f.closed_at is null
        and (f.accepted_at is null or f.facts = excluded.facts),
    (accepted_at, accepted_by, note) = (
        select f.accepted_at, f.accepted_by, f.note
        where f.closed_at is null and f.facts = excluded.facts)
