//! One scenario through each driver, against real servers. What each yields must be a row of `docs/drivers.md`.

#[path = "../support/mod.rs"]
mod support;

mod go;
mod jdbc;
mod scenario;
mod wheels;

use std::path::PathBuf;
use std::sync::LazyLock;

use scenario::Driver;
use scenario::System::{Mysql, Postgresql, Sqlite};
use support::{Program, project_path, staged, staged_folder};

/// What `scripts/setup.sh drivers` has installed.
static WHEELS: LazyLock<PathBuf> =
    LazyLock::new(|| staged_folder(&project_path("target/drivers/python")));
static NODE_MODULES: LazyLock<PathBuf> =
    LazyLock::new(|| staged_folder(&project_path("target/node/node_modules")));
static RUST: LazyLock<Program> = LazyLock::new(|| {
    Program::system(staged(&project_path(
        "target/drivers/rust/debug/examples/scenario",
    )))
});

fn c(name: &'static str, source: &str, library: &str) -> Driver {
    Driver::new(name, Program::compile_with(source, &[library]))
}

fn python(name: &'static str, module: &str) -> Driver {
    Driver::new(
        name,
        Program::script("python3", "scenario.py").args([module]),
    )
}

fn wheel(name: &'static str, module: &str) -> Driver {
    python(name, module).env("PYTHONPATH", &*WHEELS)
}

fn node(name: &'static str, module: &str) -> Driver {
    Driver::new(name, Program::script("node", "scenario.js").args([module]))
        .env("NODE_PATH", &*NODE_MODULES)
}

fn ruby(name: &'static str, library: &str) -> Driver {
    Driver::new(name, Program::script("ruby", "scenario.rb").args([library]))
}

fn php() -> Driver {
    Driver::new("PHP PDO", Program::script("php", "scenario.php"))
}

fn rust(name: &'static str, driver: &str) -> Driver {
    Driver::new(name, RUST.args([driver]))
}

fn mono() -> Driver {
    let assembly = Program::compile_with("Scenario.cs", &["-r:Mono.Data.Sqlite", "-r:System.Data"]);
    Driver::new(
        "C# Mono.Data.Sqlite",
        Program::system("mono").args([assembly.path]),
    )
}

fn go(build: &[&str]) -> Driver {
    Driver::new(
        "Go database/sql",
        Program::compile_with("scenario.go", build),
    )
    .with_callers("main.fetch")
}

fn jvm(name: &'static str, source: &str, fetcher: &'static str) -> Driver {
    Driver::new(name, Program::compile(source)).with_callers(fetcher)
}

macro_rules! matrix {
    ($($test:ident: $driver:expr, $($system:ident)+;)*) => {$(
        #[test]
        fn $test() {
            $($driver.check($system);)+
        }
    )*};
}

matrix! {
    c_libpq: c("C libpq", "pg_scenario.c", "-lpq"), Postgresql;
    c_libmariadb: c("C libmariadb", "mysql_scenario.c", "-lmariadb"), Mysql;
    c_sqlite: c("C SQLite", "sqlite_scenario.c", "-lsqlite3"), Sqlite;
    python_sqlite3: Driver::new("Python sqlite3", Program::script("python3", "sqlite_scenario.py")), Sqlite;
    python_psycopg2: python("Python psycopg2", "psycopg2"), Postgresql;
    python_psycopg2_binary: wheel("Python psycopg2", "psycopg2"), Postgresql;
    python_psycopg: wheel("Python psycopg 3", "psycopg").env("PSYCOPG_IMPL", "python"), Postgresql;
    python_psycopg_binary: wheel("Python psycopg 3", "psycopg").env("PSYCOPG_IMPL", "binary"), Postgresql;
    python_asyncpg: wheel("Python asyncpg", "asyncpg"), Postgresql;
    python_pymysql: wheel("Python PyMySQL", "pymysql"), Mysql;
    python_mysql_connector: wheel("Python mysql-connector (libmysqlclient)", "mysql.connector"), Mysql;
    node_pg: node("Node pg", "pg"), Postgresql;
    node_mysql2: node("Node mysql2", "mysql2"), Mysql;
    ruby_pg: ruby("Ruby pg", "pg"), Postgresql;
    ruby_mysql2: ruby("Ruby mysql2", "mysql2"), Mysql;
    ruby_active_record: ruby("Ruby ActiveRecord", "active_record"), Postgresql Mysql Sqlite;
    php_pdo: php(), Postgresql Mysql Sqlite;
    rust_sqlx: rust("Rust sqlx", "sqlx"), Postgresql Mysql Sqlite;
    rust_diesel: rust("Rust diesel", "diesel"), Postgresql Mysql Sqlite;
    rust_rusqlite: rust("Rust rusqlite", "rusqlite"), Sqlite;
    csharp_mono: mono(), Sqlite;
    go_static: go(go::STATIC), Postgresql Mysql;
    go_stripped: go(go::STRIPPED), Postgresql Mysql;
    go_cgo: go(go::CGO), Postgresql Mysql;
    go_relocatable: go(go::RELOCATABLE), Postgresql;
    java_jdbc: jvm("Java JDBC", "JdbcScenario.java", "JdbcScenario.fetch"), Postgresql Mysql Sqlite;
    kotlin_jdbc: jvm("Kotlin JDBC", "Scenario.kt", "ScenarioKt.main"), Postgresql;
}
