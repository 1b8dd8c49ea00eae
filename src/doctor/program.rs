//! What memwatch would see of one program, as far as its file tells.

use std::ffi::OsStr;
use std::fmt;
use std::fs::File;

use object::{Object, ObjectSection, ReadCache};
use serde::Serialize;

use crate::launch::target::Target;
use crate::terminal;

#[derive(Serialize)]
pub struct Outlook {
    /// For a script, its interpreter.
    pub executable: String,
    /// `preload`, if anything sees it.
    pub source: Option<&'static str>,
    pub misses: Vec<String>,
}

impl Outlook {
    pub fn of(program: &OsStr) -> Result<Self, String> {
        let target = Target::of(program);
        let path = &target.executable;
        if !path.is_file() {
            return Err(format!("cannot find the program {path:?}"));
        }
        let file = File::open(path).map_err(|error| format!("cannot read {path:?}: {error}"))?;
        let data = ReadCache::new(file);
        let elf = object::File::parse(&data).map_err(|_| {
            format!("{path:?} is neither an ELF program nor a script with a #! line")
        })?;
        let has = |name| {
            elf.section_by_name(name)
                .is_some_and(|section| section.size() > 0)
        };
        let is_java = path.ends_with("java");
        let misses = match target.obstacle {
            Some(obstacle) => vec![format!("everything: {obstacle}")],
            None => [
                (has(".note.go.buildid"), "SQL that Go code sends, since it bypasses libc"),
                (is_java, "SQL over TLS, since Java has its own"),
                (
                    !is_java && !has(".symtab") && !has(".gnu_debuglink"),
                    "its own variables and any SQLite inside it, unless they are exported, since it is stripped",
                ),
                (
                    !is_java && !has(".debug_info") && !has(".gnu_debuglink"),
                    "its source lines, fields and locals, since it has no debug information; build it with -g",
                ),
            ]
            .into_iter()
            .filter(|&(applies, _)| applies).map(|(_, miss)| miss.to_owned())
            .collect(),
        };
        Ok(Self {
            executable: path.to_string_lossy().into_owned(),
            source: target.obstacle.is_none().then_some("preload"),
            misses,
        })
    }
}

impl fmt::Display for Outlook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows = vec![
            vec!["program".into(), self.executable.clone()],
            vec!["seen by".into(), self.source.unwrap_or("nothing").into()],
        ];
        rows.extend(
            self.misses
                .iter()
                .map(|miss| vec!["misses".into(), miss.clone()]),
        );
        f.write_str(&terminal::table(&rows))
    }
}
