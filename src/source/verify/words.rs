//! What can be told of the merchant's SQL without parsing it.

pub fn verb(statement: &str) -> String {
    statement.split_whitespace().next().unwrap_or_default().to_lowercase()
}

/// In any letter case, and not as a part of a longer name.
pub fn has_word(sql: &str, word: &str) -> bool {
    let is_in_name = |it: char| it.is_alphanumeric() || it == '_';
    let (sql, word) = (sql.to_lowercase(), word.to_lowercase());
    sql.match_indices(&word).any(|(at, _)| {
        !sql[..at].ends_with(is_in_name) && !sql[at + word.len()..].starts_with(is_in_name)
    })
}

/// Whether `statement` begins with this table.
pub fn is_target(statement: &str, table: &str) -> bool {
    let words = statement.split([' ', '\n', '\t', '(']).filter(|word| !word.is_empty());
    let mut names = words.take(3).filter_map(|word| word.rsplit('.').next());
    names.any(|word| word.trim_matches('"').eq_ignore_ascii_case(table))
}
