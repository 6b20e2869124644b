//! Which days have been audited, and which the daily run owes.

use chrono::NaiveDate;
use sqlx::PgConnection;

use super::runs::Run;
use crate::{audit::rules::Days, db::types::counter};

/// Nothing of these days was left unread. The next run therefore resumes nothing. A day that had
/// not ended does not count as audited.
pub async fn note_whole(conn: &mut PgConnection, run: Run, days: Days) -> sqlx::Result<()> {
    named!(
        query,
        "with ended as (update reconciler.audit set whole_at = clock_timestamp() where run = :run)
         insert into reconciler.audit_days (day, whole_at)
         select :first::date + n, now() from generate_series(0, :last::date - :first) as n
         where :first + n < reconciler.day_of(:began_at)
         on conflict (day) do update set whole_at = now()",
        run = run.id,
        began_at = run.began_at,
        first = days.first,
        last = days.last,
    )
    .execute(conn)
    .await
    .map(drop)
}

/// The next day that the daily run owes, up to `newest`: one that it has missed, oldest first, and
/// then one that was incomplete. Its first ever waits until it `may_begin`.
pub async fn owed(
    conn: &mut PgConnection,
    newest: NaiveDate,
    may_begin: bool,
) -> sqlx::Result<Option<NaiveDate>> {
    let owed = sqlx::query_scalar(
        "select day from (
             select $1::date - n as day from generate_series(0, least(350, coalesce(
                 $1 - (select min(day) from reconciler.audit_days where tries > 0),
                 case when $2 then 0 else -1 end))) as n
         ) as days left join reconciler.audit_days using (day)
         where coalesce(tries, 0) = 0
             or not is_done and retry_at <= now() and first_tried_at > now() - interval '30 days'
         order by coalesce(tries, 0), day limit 1",
    );
    owed.bind(newest).bind(may_begin).fetch_optional(conn).await
}

/// One that is not done is tried again after 5 minutes, doubling to 6 hours.
pub async fn note_try(conn: &mut PgConnection, day: NaiveDate, is_done: bool) -> sqlx::Result<()> {
    let note = sqlx::query(
        "insert into reconciler.audit_days as d (day, first_tried_at, tries, retry_at, is_done)
         values ($1, now(), 1, now() + interval '5 minutes', $2)
         on conflict (day) do update
         set first_tried_at = coalesce(d.first_tried_at, now()), tries = d.tries + 1, is_done = $2,
             retry_at = now() + interval '5 minutes' * least(2 ^ least(d.tries, 7), 72)",
    );
    note.bind(day).bind(is_done).execute(conn).await.map(drop)
}

/// The days before `newest` to look at again, unless that has been done since it was audited.
pub async fn to_revisit(
    conn: &mut PgConnection,
    newest: NaiveDate,
    look_back: u64,
) -> sqlx::Result<Vec<NaiveDate>> {
    named!(
        query_scalar,
        "select day from (
             select day from reconciler.audit_days
             where is_done and day >= :newest::date - :look_back::integer
             union
             select day from reconciler.findings where closed_at is null and accepted_at is null
         ) as days
         where day between :newest - 350 and :newest - 1
             and (select revisited_on from reconciler.audit) is distinct from :newest
         order by day",
        newest,
        look_back = counter(look_back),
    )
    .fetch_all(conn)
    .await
}

pub async fn note_revisit(conn: &mut PgConnection, newest: NaiveDate) -> sqlx::Result<()> {
    let note = sqlx::query("update reconciler.audit set revisited_on = $1");
    note.bind(newest).execute(conn).await.map(drop)
}
