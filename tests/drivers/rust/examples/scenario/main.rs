//! The driver scenario. Arguments: sqlx, diesel or rusqlite; then postgresql, mysql or sqlite.

mod with_diesel;
mod with_rusqlite;
mod with_sqlx;

const BLOB: &[u8] = &[0, 0xff];
const ROWS: [(i32, Option<&str>); 3] = [(1, Some("żółw")), (2, None), (3, Some("c"))];
const SELECT: &str = "select id, name, data from item order by id";
const DUPLICATE: &str = "insert into item(id) values (1)";

fn create(system: &str) -> String {
    let blob = if system == "postgresql" {
        "bytea"
    } else {
        "blob"
    };
    format!("create table item(id integer primary key, name text, data {blob})")
}

fn url(system: &str) -> String {
    let [user, password, host, port, name] = ["USER", "PASSWORD", "HOST", "PORT", "NAME"]
        .map(|name| std::env::var(format!("DB_{name}")).unwrap_or_default());
    let tls = match (system, std::env::var("DB_TLS").is_ok()) {
        ("postgresql", true) => "sslmode=require",
        ("postgresql", false) => "sslmode=disable",
        (_, true) => "ssl-mode=required",
        (_, false) => "ssl-mode=disabled",
    };
    format!("{system}://{user}:{password}@{host}:{port}/{name}?{tls}")
}

fn main() {
    let arguments: Vec<_> = std::env::args().collect();
    let count = match arguments[1].as_str() {
        "sqlx" => with_sqlx::run(&arguments[2]),
        "diesel" => with_diesel::run(&arguments[2]),
        _ => with_rusqlite::run(),
    };
    println!("{count} rows");
}
