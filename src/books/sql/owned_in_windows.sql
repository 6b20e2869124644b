-- For each of the rows :ours, one owned payment in its window for each amount and firmness.
select taken.* from reconciler.transactions t, lateral (
    select distinct on (reported_amount, gross_amount, foreign_currency, firm)
        reference, id, reported_amount, gross_amount, foreign_currency is not null as foreign,
        at, firm
    from reconciler.payments p
    where p.reference = reconciler.trimmed(t.reference) and p.kind = :kind
        and p.account_id = :account and p.owned
        and p.at between t.created_at - :skew::interval
            and coalesce(
                least(case when t.expires_at > t.created_at then t.expires_at end, t.left_at)
                    + :skew::interval, 'infinity')
    order by reported_amount, gross_amount, foreign_currency, firm, at) as taken
where t.id = any (:ours)
