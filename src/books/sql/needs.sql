-- What the numbers of a list need read, most pressing first.
select nullif(number, '') as number, unread_from, again_from, again_to,
    reconciler.is_due(n) as due, failures > 0 as failed,
    coalesce(unread_from is not null and fresh_since > now() - :fresh_for, false) as fresh,
    case when read_to >= (
        select max(read_from) from reconciler.spans where kind = :kind and account_id = :account)
    then read_from end as read_from
from reconciler.numbers n
where kind = :kind and account_id = :account and reconciler.needs_reading(n)
    and coalesce(retry_at <= now(), true)
order by due desc, fresh desc, failures, n.number = '', coalesce(unread_from, again_from) desc
limit 20000
