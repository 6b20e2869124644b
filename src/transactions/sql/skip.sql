-- Notes that some rows of a source cannot be tracked, and returns the keys of those that are news.
with found as (
    select * from jsonb_to_recordset(:rows) as found (key text, fingerprint text, problem text)
),
noted as (
    insert into reconciler.skipped as s (source, source_key, source_fingerprint, problem)
    select :source, found.* from found order by key
    on conflict (source, source_key) do update
    set source_fingerprint = excluded.source_fingerprint, problem = excluded.problem, at = now()
    where (s.source_fingerprint, s.problem)
        is distinct from (excluded.source_fingerprint, excluded.problem)
)
select key from (
    select key, problem from found
    except
    select source_key, problem from reconciler.skipped
    where source = :source and source_key = any (array(select key from found))
) as news
