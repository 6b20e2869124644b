-- Runs a source's expressions on the rows whose keys are in the setting reconciler.keys, and leaves
-- there those that fail. It takes twice as many rows after a success and half as many after a
-- failure, so a few broken rows cost a few tries each, and many cost one each.
do $reconciler_search$
#variable_conflict use_column
declare
    reconciler_keys text[] := current_setting('reconciler.keys');
    reconciler_failed text[] := '{}';
    reconciler_errors text[] := '{}';
    reconciler_batch text[];
    reconciler_from integer := 1;
    reconciler_size integer := cardinality(reconciler_keys);
begin
    set local plan_cache_mode = force_generic_plan;
    while reconciler_from <= cardinality(reconciler_keys) loop
        begin
            reconciler_batch :=
                reconciler_keys[reconciler_from : reconciler_from + reconciler_size - 1];
            perform {rows} = any (reconciler_batch::{key_type}[]);
            reconciler_from := reconciler_from + reconciler_size;
            reconciler_size := reconciler_size * 2;
        exception when others then
            if left(sqlstate, 2) = any (string_to_array('{no_rows_doing}', ',')) then
                raise;
            elsif reconciler_size > 1 then
                reconciler_size := reconciler_size / 2;
            else
                reconciler_failed[cardinality(reconciler_failed) + 1] :=
                    reconciler_keys[reconciler_from];
                reconciler_errors[cardinality(reconciler_errors) + 1] := sqlerrm;
                reconciler_from := reconciler_from + 1;
            end if;
        end;
    end loop;
    perform set_config('reconciler.keys', reconciler_failed::text, true),
        set_config('reconciler.errors', reconciler_errors::text, true);
end $reconciler_search$
