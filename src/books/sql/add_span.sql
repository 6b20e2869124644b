-- Adds a span to a list, merged with those that it meets.
with met as (
    delete from reconciler.spans
    where kind = :kind and account_id = :account
        and (read_from <= :to and :from <= read_to or read_to < :forget_before)
    returning read_from, read_to
)
insert into reconciler.spans (kind, account_id, read_from, read_to)
select :kind, :account, least(:from, min(read_from)), greatest(:to, max(read_to))
from met where read_to >= :from
