-- This role, and the table or routine that the bare name $1 stands for. Of several, it is the one
-- that the text $2 names with its schema, or else one that is refused and in the search path.
select quote_ident(current_user), quote_ident($1), (
    select format('%I.%I', nspname, relname)
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where relname = $1 and nspname <> 'reconciler'
    order by strpos(lower($2), lower(nspname || '.' || relname)) > 0 desc,
        pg_table_is_visible(c.oid) and not has_table_privilege(c.oid, 'select') desc,
        has_table_privilege(c.oid, 'select')
    limit 1), (
    select format('%I.%I(%s)', nspname, proname, pg_get_function_identity_arguments(p.oid))
    from pg_proc p join pg_namespace n on n.oid = pronamespace
    where proname = $1 and not has_function_privilege(p.oid, 'execute')
    order by strpos(lower($2), lower(nspname || '.' || proname)) > 0 desc,
        pg_function_is_visible(p.oid) desc
    limit 1)
