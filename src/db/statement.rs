//! Statements with named parameters.
//!
//! A parameter is written `:name`, as in psql, where a file from `sql/` runs as it is.

/// The text of a file in the `sql/` beside the caller.
macro_rules! sql {
    ($name:literal) => {
        include_str!(concat!("sql/", $name, ".sql"))
    };
}

/// `named!(query_as, text, kind = value, most)` is `sqlx::query_as`, with each name bound.
macro_rules! named {
    ($query:ident, $text:expr $(, $name:ident $(= $value:expr)?)+ $(,)?) => {{
        static NUMBERED: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| {
            $crate::db::statement::numbered($text, &[$(stringify!($name)),+])
        });
        sqlx::$query(NUMBERED.as_str())$(.bind(named!(@value $name $($value)?)))+
    }};
    (@value $name:ident) => { $name };
    (@value $name:ident $value:expr) => { $value };
}

/// Replaces each `:name` with `$1`, `$2` and so on, by its place in `names`. Postgres refuses a
/// statement in which any other is left.
pub fn numbered(text: &str, names: &[&str]) -> String {
    let number = |piece: &str| {
        let end = piece.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let (name, rest) = piece.split_at(end.unwrap_or(piece.len()));
        match names.iter().position(|known| *known == name) {
            Some(index) => format!("${}{rest}", index + 1),
            None => format!(":{piece}"),
        }
    };
    let between_casts = text.split("::").map(|part| {
        let mut pieces = part.split(':');
        pieces.next().map(String::from).into_iter().chain(pieces.map(number)).collect::<String>()
    });
    Vec::from_iter(between_casts).join("::")
}

#[cfg(test)]
mod tests {
    use super::numbered;

    #[test]
    fn only_whole_names_are_parameters_and_casts_are_not() {
        assert_eq!(
            numbered("-- note: x\n:date::date, :date_to, :date, :dates", &["date", "date_to"]),
            "-- note: x\n$1::date, $2, $1, :dates"
        );
    }
}
