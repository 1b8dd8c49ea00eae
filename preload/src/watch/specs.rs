//! Finds the globals that the options ask for, in each module as it is loaded.

use std::cell::LazyCell;
use std::sync::atomic::{AtomicBool, Ordering};

use memwatch_core::config::{MAX_WATCH_SPECS, WatchTarget};
use memwatch_core::ring::record::WatchKind;
use memwatch_core::symbols::{Binary, Global, is_system_library};

use super::variable::{Tuning, Variable};
use crate::modules::Module;
use crate::{recorder, settings, state};

/// A module's file, opened when it is first needed.
pub type File<'a> = LazyCell<Option<Binary>, Box<dyn FnOnce() -> Option<Binary> + 'a>>;

/// The specs that the executable has answered, so that no library is asked.
static IS_SETTLED: [AtomicBool; MAX_WATCH_SPECS] =
    [const { AtomicBool::new(false) }; MAX_WATCH_SPECS];

/// Whether `--track-all` takes in this module.
pub fn tracks_all_of(module: &Module) -> bool {
    let options = settings::options();
    options.track_all
        && (module.is_executable
            || !options.files_scope.is_all() && !is_system_library(module.path()))
}

/// `libfoo.so` also means `libfoo.so.1`, and a path means the file at its end.
fn is_called(module: &Module, name: &str) -> bool {
    let name = name.rsplit('/').next().unwrap_or(name);
    let rest = module.file_name().strip_prefix(name.as_bytes());
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(b"."))
}

/// The executable must come first. Uses libc.
pub fn watch_globals(module: &Module, file: &File) {
    let settings = settings::started();
    let (options, mut found) = (&settings.options, Vec::new());
    for (index, spec) in options.watch.iter().enumerate() {
        let WatchTarget::Global {
            library,
            name,
            path,
        } = &spec.target
        else {
            continue;
        };
        let is_asked = match library {
            Some(library) => is_called(module, library),
            None => {
                module.is_executable
                    || !name.is_glob() && !IS_SETTLED[index].load(Ordering::Relaxed)
            }
        };
        let Some(binary) = is_asked.then(|| file.as_ref()).flatten() else {
            continue;
        };
        match binary.globals(name, path, &options.files_scope) {
            Ok(globals) if globals.is_empty() => continue,
            Ok(globals) => found.extend(globals),
            // The report of unmatched specs explains the executable's.
            Err(_) if module.is_executable => continue,
            Err(error) => {
                recorder::diagnose("watch_refused", format!("--watch {}: {error}", spec.text));
                continue;
            }
        }
        IS_SETTLED[index].fetch_or(module.is_executable, Ordering::Relaxed);
        settings.control.mark_matched(index);
    }
    if let Some(binary) = tracks_all_of(module).then(|| file.as_ref()).flatten() {
        found.extend(binary.writable_globals(&options.files_scope));
    }
    if !found.is_empty() {
        watch_all(module, found);
    }
}

fn watch_all(module: &Module, globals: Vec<Global>) {
    let executable = state::lock()
        .recorder
        .modules()
        .first()
        .filter(|_| !module.is_executable)
        .cloned();
    let executable = executable.and_then(|executable| Some((executable.open()?, executable)));
    let mut variables = Vec::new();
    for global in globals {
        if global.thread_local {
            recorder::diagnose(
                "watch_refused",
                format!("{} is not watched: it is thread-local", global.name),
            );
            continue;
        }
        let moved = executable
            .as_ref()
            .and_then(|(binary, executable)| Some((binary.copy_of(&global)?.address, executable)));
        let (address, home) = moved.unwrap_or((global.address, module));
        let range = home.in_memory(&(address..address + global.size));
        variables.push(Variable::new(
            global.name.into(),
            WatchKind::Global,
            range,
            Tuning::of_process(),
        ));
    }
    variables.sort_by_key(|variable| (variable.range.start, variable.range.end));
    variables.dedup_by_key(|variable| variable.range.clone());

    let state = &mut *state::lock();
    state.adopt_together(variables.iter().map(|variable| variable.range.clone()));
    for variable in variables {
        let is_same =
            |other: &mut Variable| other.range == variable.range && other.kind == WatchKind::Global;
        if !state
            .variables_in(&variable.range)
            .into_iter()
            .any(|key| is_same(state.watches.variables.get(key)))
        {
            state.watch(variable, None);
        }
    }
}
