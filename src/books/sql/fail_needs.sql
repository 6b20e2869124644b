-- Puts off the needs that a failed reading of a list was for, and returns their numbers. It was for
-- one number, for all that lack something before a time, or for all that want a span again. They
-- wait 5 s, doubling to 15 minutes.
update reconciler.numbers n
set failures = failures + 1,
    retry_at = now() + interval '1 second' * least(5 * 2 ^ least(failures, 8), 900)
where kind = :kind and account_id = :account and reconciler.is_due(n)
    and (number = :number or unread_from < :before
        or again_from <= :again_to and :again_from <= again_to)
returning number
