//! The file name of a ring, which says whose it is and orders it among that process's rings.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use crate::run::Run;

/// Tells the processes of a run apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProcessKey {
    pub pid: u32,
    /// The pid namespace, or zero for the one in which the run began.
    pub namespace: u64,
}

impl fmt::Display for ProcessKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.namespace {
            0 => write!(f, "{}", self.pid),
            namespace => write!(f, "{}-ns{namespace}", self.pid),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RingName {
    pub process: ProcessKey,
    pub serial: u64,
}

impl RingName {
    pub fn path_in(&self, run: &Run) -> PathBuf {
        run.live_folder()
            .join(format!("{}.{}.ring", self.process, self.serial))
    }

    pub fn of(path: &Path) -> Option<Self> {
        let (process, serial) = path
            .file_name()?
            .to_str()?
            .strip_suffix(".ring")?
            .split_once('.')?;
        let (pid, namespace) = process.split_once("-ns").unwrap_or((process, "0"));
        Some(Self {
            process: ProcessKey {
                pid: pid.parse().ok()?,
                namespace: namespace.parse().ok()?,
            },
            serial: serial.parse().ok()?,
        })
    }

    /// The rings that a run has now, by process and then by age.
    pub fn all_in(run: &Run) -> Vec<Self> {
        let entries = fs::read_dir(run.live_folder())
            .into_iter()
            .flatten()
            .flatten();
        let mut names: Vec<_> = entries
            .filter_map(|entry| Self::of(entry.file_name().as_ref()))
            .collect();
        names.sort_unstable();
        names
    }
}
