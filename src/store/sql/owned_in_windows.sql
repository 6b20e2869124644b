-- For each of our rows $3: one owned payment in its window for each amount and firmness.
-- ($1, $2): the list. $4: the clocks' skew.
select taken.* from reconciler.transactions t, lateral (
    select distinct on (reported_amount, gross_amount, foreign_currency, firm)
        reference, id, reported_amount, gross_amount, foreign_currency is not null as foreign,
        at, firm
    from reconciler.payments p
    where p.reference = reconciler.trimmed(t.reference) and p.kind = $1 and p.account_id = $2
        and p.owned
        and p.at between t.created_at - $4::interval
            and coalesce(least(t.expires_at, t.left_at) + $4::interval, 'infinity')
    order by reported_amount, gross_amount, foreign_currency, firm, at) as taken
where t.id = any ($3)
