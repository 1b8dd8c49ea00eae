//! What the readers say of a statement, beyond what its event does.

use super::log::Event;
use crate::sql::{DbSystem, Statement};

const UNKNOWN: &str = "(unknown statement)";

/// The text without its values.
pub fn shape(event: &Event) -> String {
    let systems = [DbSystem::Postgresql, DbSystem::Mysql, DbSystem::Sqlite];
    let mut named = systems.into_iter();
    let system = named.find(|system| event.db_system.as_deref() == Some(system.name()));
    match event.query_text.as_deref() {
        Some(text) => Statement::new(system.unwrap_or(systems[0]), &text.into()).shape,
        None => UNKNOWN.into(),
    }
}

/// The operation and its first table, such as `SELECT orders`.
pub fn summary(shape: &str) -> Option<String> {
    let words = || shape.split([' ', ',', ';']);
    let operation = words().next()?;
    if operation.is_empty() || !operation.bytes().all(|byte| byte.is_ascii_lowercase()) {
        return None;
    }
    let introduces_table = |word: &&str| matches!(*word, "from" | "into" | "update" | "table");
    let is_filler =
        |word: &&str| ["if", "not", "exists", "only", "or", "ignore", "replace"].contains(word);
    let mut rest = words().skip_while(|word| !introduces_table(word)).skip(1);
    let table = rest.find(|word| !is_filler(word));
    let table = table.filter(|name| name.len() <= 128 && !name.contains(['(', ')', '?']));
    let summary = format!("{} {}", operation.to_uppercase(), table.unwrap_or(""));
    Some(summary.trim_end().into())
}

/// Whether it only fetches rows, as far as its first word tells.
pub fn is_query(shape: &str) -> bool {
    let first = shape.trim_start_matches('(').split(' ').next();
    matches!(first, Some("select" | "with"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_summary_has_the_operation_and_the_table() {
        for (shape, expected) in [
            (
                "select a, b from shop.orders where c = ?",
                Some("SELECT shop.orders"),
            ),
            ("insert or ignore into t (a) values (?)", Some("INSERT t")),
            ("update t set a = ?", Some("UPDATE t")),
            ("create table if not exists t (a)", Some("CREATE t")),
            ("select ? from (select ?)", Some("SELECT")),
            ("commit", Some("COMMIT")),
            (super::UNKNOWN, None),
        ] {
            assert_eq!(super::summary(shape).as_deref(), expected);
        }
    }
}
