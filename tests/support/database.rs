//! Throwaway PostgreSQL and MariaDB servers, each started at its first use and stopped with the tests.
//!
//! ```ignore
//! let database = Database::postgresql();
//! database.sql("create table item(id int)");
//! let run = database.offered_to(program.launched(&["--quiet"])).run();
//! ```

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{LazyLock, Mutex};

use super::{Invocation, Outcome, Program, project_path};

static POSTGRESQL: LazyLock<Server> = LazyLock::new(|| Server::start("postgresql"));
static MARIADB: LazyLock<Server> = LazyLock::new(|| Server::start("mariadb"));

/// Each stops its server when its input ends, so also when the tests are killed.
static SCRIPTS: Mutex<Vec<Child>> = Mutex::new(Vec::new());

pub struct Server {
    pub host: String,
    pub port: u16,
    /// The socket itself. libpq wants `folder` in its place.
    pub socket: PathBuf,
    /// May do everything.
    pub user: String,
    pub password: String,
    /// Self-signed, for `localhost` and `127.0.0.1`.
    pub certificate: PathBuf,
    /// Holds `server.log`, whose lines PostgreSQL starts with `database|pid|`, and MariaDB's
    /// `general.log` after `set global general_log = 1`.
    pub folder: PathBuf,
    is_postgresql: bool,
}

impl Server {
    fn start(system: &str) -> Self {
        extern "C" fn stop_all() {
            for mut script in SCRIPTS.lock().unwrap().drain(..) {
                // Waiting closes its input first.
                _ = script.wait();
            }
        }
        let mut script = Command::new(project_path("scripts/database.sh"))
            .arg(system)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(script.stdout.take().unwrap()).lines();
        let variables: HashMap<String, String> = lines
            .map_while(|line| {
                line.ok()?
                    .split_once('=')
                    .map(|(n, v)| (n.into(), v.into()))
            })
            .collect();
        SCRIPTS.lock().unwrap().push(script);
        // SAFETY: `stop_all` takes no arguments and lives as long as the process.
        unsafe { libc::atexit(stop_all) };
        assert!(!variables.is_empty(), "{system} did not start: see stderr");
        let variable = |name: &str| variables[name].clone();
        Self {
            host: variable("DB_HOST"),
            port: variable("DB_PORT").parse().unwrap(),
            socket: variable("DB_SOCKET").into(),
            user: variable("DB_USER"),
            password: variable("DB_PASSWORD"),
            certificate: variable("DB_CERTIFICATE").into(),
            folder: variable("DB_FOLDER").into(),
            is_postgresql: system == "postgresql",
        }
    }
}

/// An empty database for one test.
pub struct Database {
    pub server: &'static Server,
    pub name: String,
}

impl Database {
    pub fn postgresql() -> Self {
        Self::create(&POSTGRESQL)
    }

    pub fn mariadb() -> Self {
        Self::create(&MARIADB)
    }

    fn create(server: &'static Server) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("test{}", COUNT.fetch_add(1, Ordering::Relaxed));
        let first = Self {
            server,
            name: "memwatch".into(),
        };
        first.sql(&format!("create database {name}"));
        Self { server, name }
    }

    /// The `db_system` of its events.
    pub fn system(&self) -> &'static str {
        match self.server.is_postgresql {
            true => "postgresql",
            false => "mysql",
        }
    }

    /// Tells a program where the database is: in `DB_HOST`, `DB_PORT`, `DB_SOCKET`, `DB_USER`,
    /// `DB_PASSWORD`, `DB_NAME` and `DB_CERTIFICATE`, and in the variables that its client library reads.
    pub fn offered_to(&self, invocation: Invocation) -> Invocation {
        let server = self.server;
        let port = server.port.to_string();
        let invocation = invocation
            .timeout(60)
            .env("DB_HOST", &server.host)
            .env("DB_PORT", &port)
            .env("DB_SOCKET", &server.socket)
            .env("DB_USER", &server.user)
            .env("DB_PASSWORD", &server.password)
            .env("DB_NAME", &self.name)
            .env("DB_CERTIFICATE", &server.certificate);
        match server.is_postgresql {
            true => invocation
                .env("PGHOST", &server.host)
                .env("PGPORT", &port)
                .env("PGUSER", &server.user)
                .env("PGPASSWORD", &server.password)
                .env("PGDATABASE", &self.name),
            false => invocation
                .env("MYSQL_HOST", &server.host)
                .env("MYSQL_TCP_PORT", &port)
                .env("MYSQL_UNIX_PORT", &server.socket)
                .env("MYSQL_PWD", &server.password),
        }
    }

    /// Runs a program on it, under the launcher. It must succeed.
    #[track_caller]
    pub fn watch(&self, program: &Program, flags: &[&str]) -> Outcome {
        let invocation = program.launched(&[&["--quiet"], flags].concat());
        self.offered_to(invocation).run().succeeded()
    }

    /// Runs statements in the server's own shell, unwatched. Returns the rows, with tabs between values.
    #[track_caller]
    pub fn sql(&self, text: &str) -> String {
        let shell = match self.server.is_postgresql {
            true => Invocation::new("/usr/bin/psql").args(["-XAtq", "-F\t", "-vON_ERROR_STOP=1"]),
            false => Invocation::new("/usr/bin/mariadb").args([
                "--no-defaults",
                "--skip-column-names",
                "--user",
                &self.server.user,
                &self.name,
            ]),
        };
        self.offered_to(shell).stdin(text).run().succeeded().stdout
    }
}
