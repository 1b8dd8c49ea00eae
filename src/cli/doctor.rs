//! `memwatch doctor`.

use std::io::{self, Write};

use clap::{ArgMatches, Command};

use super::{Status, Subcommand, flags};
use crate::config::OPTIONS;
use crate::doctor;

pub const SUBCOMMAND: Subcommand = Subcommand { define, execute };

fn define() -> Command {
    let checked = OPTIONS
        .iter()
        .filter(|option| ["output", "engine"].contains(&option.flag));
    Command::new("doctor")
        .about("Say which engines and features work here, why others do not, and what to change")
        .args(checked.map(flags::flag))
        .arg(flags::json())
        .after_help("Exits with 0 if a program can be watched here, else with 1.")
}

fn execute(matches: &ArgMatches) -> Status {
    let report = doctor::examine(&flags::options(matches)?);
    if matches.get_flag("json") {
        writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
    } else {
        write!(io::stdout(), "{report}")?;
    }
    Ok(if report.ok { 0 } else { 1 })
}
