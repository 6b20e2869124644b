-- Adds the span $3 to $4 to the list ($1, $2), merged with those that it meets. Spans that end
-- before $5 are forgotten.
with met as (
    delete from reconciler.spans
    where kind = $1 and account_id = $2 and (read_from <= $4 and $3 <= read_to or read_to < $5)
    returning read_from, read_to
)
insert into reconciler.spans (kind, account_id, read_from, read_to)
select $1, $2, least($3, min(read_from)), greatest($4, max(read_to)) from met where read_to >= $3
