-- The tables that this transaction has read under row-level security, and what their policies
-- leave to this role of the command $1.
select format('%s.%I', relnamespace::regnamespace, relname) as name, relname::text as bare_name,
    exists (
        select from (select c.oid union select relid from pg_partition_tree(c.oid)) as part (oid)
        where pg_relation_size(part.oid) > 0 and (pg_stat_get_live_tuples(part.oid) > 0
            or pg_stat_get_tuples_deleted(part.oid) = 0)) as may_have_rows,
    array(select polname::text from pg_policy where polrelid = c.oid) as taken_names,
    policies.*
from pg_class c, lateral (
    select count(*) filter (where polpermissive) > 0 as any_policy,
        count(*) filter (where polpermissive and pg_get_expr(polqual, polrelid) = 'true') > 0
            as lets_all,
        count(*) filter (where polqual::text ~ 'FUNCEXPR|SQLVALUEFUNCTION|SUBLINK'
            or pg_get_expr(polqual, polrelid) = 'false') > 0 as asks_who,
        count(*) filter (where polpermissive and (pg_get_expr(polqual, polrelid) = 'true'
            or polroles = array(select oid from pg_roles where rolname = current_user))) > 0
            as meant_for_us,
        string_agg(quote_ident(polname), ', ') filter (where not polpermissive) as restrictions
    from pg_policy
    where polrelid = c.oid and polqual is not null
        and polcmd::text
            in ('*', case $1 when 'select' then 'r' when 'delete' then 'd' else 'w' end)
        and exists (
            select from unnest(polroles) as role
            where case role when 0 then true else pg_has_role(role, 'usage') end)
) as policies
where c.oid in (select relation from pg_locks where pid = pg_backend_pid())
    and relrowsecurity and row_security_active(c.oid) and has_any_column_privilege(c.oid, 'select')
    and not exists (
        select from pg_inherits join pg_locks on relation = inhparent and pid = pg_backend_pid()
        where inhrelid = c.oid)
order by 1
