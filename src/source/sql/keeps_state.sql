-- Something in this database, or in the statements $1, that could tell one row's transaction from
-- that of many rows. Any of the merchant's functions counts, for a trigger may call it.
with signs (pattern) as (
    values ('\mtemp(orary)?\s+table|set_config|\mset\s+local|txid_current|pg_current_xact_id')
)
select 'a `then`' from signs where $1 ~* pattern
union all
select 'the function ' || p.oid::regproc from pg_proc p, signs
where prolang not in (select oid from pg_language where lanname in ('internal', 'c'))
    and pronamespace::regnamespace::text not in ('pg_catalog', 'information_schema', 'reconciler')
    and prokind in ('f', 'p')
    and case when prosrc = '' then pg_get_functiondef(p.oid) else prosrc end ~* pattern
    and not exists (
        select from pg_depend
        where (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e'))
union all
select 'the deferred trigger ' || quote_ident(tgname) from pg_trigger
where tginitdeferred and not tgisinternal
limit 1
