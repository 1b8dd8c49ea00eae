//! `memwatch doctor`.

use std::ffi::OsString;
use std::io::{self, Write};

use clap::{Arg, ArgMatches, Command, ValueHint, value_parser};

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
        .arg(
            Arg::new("PROGRAM")
                .help("Also say what would see this program, and what it would miss")
                .value_hint(ValueHint::CommandName)
                .value_parser(value_parser!(OsString)),
        )
        .after_help("Exits with 0 if a program can be watched here, else with 1.")
}

fn execute(matches: &ArgMatches) -> Status {
    let program = matches.get_one::<OsString>("PROGRAM");
    let outlook = program
        .map(|program| doctor::Outlook::of(program))
        .transpose()?;
    let is_unseen = outlook
        .as_ref()
        .is_some_and(|outlook| outlook.source.is_none());
    let report = doctor::examine(&flags::options(matches)?, outlook);
    if matches.get_flag("json") {
        writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
    } else {
        write!(io::stdout(), "{report}")?;
    }
    Ok(if report.ok && !is_unseen { 0 } else { 1 })
}
