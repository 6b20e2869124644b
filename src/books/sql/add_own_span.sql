-- Notes that one number has been read over a span. That is joined to an earlier one that meets it
-- and the list's newest, and otherwise replaces it.
insert into reconciler.numbers as n (kind, account_id, number, read_from, read_to)
values (:kind, :account, :number, :from, :to)
on conflict (kind, account_id, number) do update
set failures = 0, (read_from, read_to) = (
    select case when joined then least(n.read_from, :from) else :from end,
        case when joined then greatest(n.read_to, :to) else :to end
    from (select n.read_to >= max(read_from) and n.read_from <= :to and :from <= n.read_to as joined
          from reconciler.spans where kind = :kind and account_id = :account) as earlier)
