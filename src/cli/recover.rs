//! `memwatch recover`.

use std::path::PathBuf;

use clap::{Arg, ArgMatches, Command, ValueHint, value_parser};

use super::{Status, Subcommand};
use crate::config::Options;
use crate::launch::summary;
use crate::{collect, terminal};

pub const SUBCOMMAND: Subcommand = Subcommand { define, execute };

fn define() -> Command {
    let folder = Arg::new("DIR")
        .help("An output folder, or one run in it")
        .default_value(Options::default().output.into_os_string())
        .value_hint(ValueHint::DirPath)
        .value_parser(value_parser!(PathBuf));
    Command::new("recover")
        .about("Log the events that a killed program or launcher left in its rings")
        .arg(folder)
}

fn execute(matches: &ArgMatches) -> Status {
    let folder = matches.get_one::<PathBuf>("DIR").ok_or("name a folder")?;
    let recovered = collect::recover(folder)?;
    terminal::show(&summary::findings(&recovered));
    if !recovered.unfinished.is_empty() {
        let pids: Vec<_> = recovered.unfinished.iter().map(u32::to_string).collect();
        terminal::say(format_args!(
            "left alone while they or their collector run: pid {}",
            pids.join(", ")
        ));
    }
    match recovered.processes {
        0 => terminal::say(format_args!("nothing to recover in {}", folder.display())),
        _ => terminal::say(format_args!(
            "recovered: {}",
            summary::whereabouts(&recovered)
        )),
    }
    Ok(0)
}
