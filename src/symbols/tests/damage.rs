//! Files that are not what they should be.

use std::fs;

use object::{Object, ObjectSection};

use super::*;
use crate::symbols::OpenError;

#[test]
fn unusable_files_are_errors() {
    let program = Program::build("code.c", "-g -Wl,--build-id=0x01020304");
    program.run("head -c 3000 app > cut; : > empty; mkfifo pipe");
    let open = |name, build_id: &[u8]| Binary::open(&program.path(name), build_id).err();
    assert!(open("app", &[1, 2, 3, 4]).is_none());
    assert!(matches!(
        open("app", &[1, 2, 3, 5]),
        Some(OpenError::Replaced(_))
    ));
    for name in ["cut", "empty", "src/code.c"] {
        assert!(
            matches!(open(name, &[]), Some(OpenError::Malformed(..))),
            "{name}"
        );
    }
    for name in ["absent", "src", "pipe"] {
        assert!(matches!(open(name, &[]), Some(OpenError::Io(..))), "{name}");
    }
}

/// Asks every kind of question, and counts the variables that had a layout.
fn ask_everything(binary: &Binary) -> usize {
    for text in [
        "config.peers[2].port",
        "*.id",
        "heap:*",
        "heap:code.c:10",
        "heap:names.cpp:60",
    ] {
        binary.nearest_names(&spec(text));
    }
    let mut code = sites(binary, "heap:*");
    code.extend(binary.scope_sites(&scope("src/**")));
    for site in code {
        assert!(!binary.frames(site.code.start).is_empty());
    }
    let globals = binary.writable_globals(&scope("src/**"));
    let layouts = globals
        .iter()
        .filter_map(|global| binary.layout(global.address));
    let used = layouts.map(|layout| {
        serde_json::to_string(&layout.value(&[0x81; 128])).unwrap();
        Watched {
            describer: Describer::new(layout),
            memory: vec![0; 128],
        }
        .store(0, &[0x81; 128])
    });
    used.count()
}

#[test]
fn random_damage_never_panics() {
    let mut random = fastrand::Rng::with_seed(7);
    for (source, rounds) in [("fields.c", 600), ("code.c", 600), ("names.cpp", 40)] {
        let program = Program::build(source, "-g -O2");
        let intact = fs::read(program.path("app")).unwrap();
        let parsed = object::File::parse(&intact[..]).unwrap();
        let mut regions: Vec<_> = parsed
            .sections()
            .filter_map(|section| section.file_range())
            .collect();
        regions.retain(|&(_, size)| size > 100);
        regions.extend([(0, 800), (intact.len() as u64 - 2000, 2000)]);
        let mut layouts = 0;
        for _ in 0..rounds {
            let mut bytes = intact.clone();
            let (start, size) = *random.choice(&regions).unwrap();
            for _ in 0..random.usize(1..8) {
                let at = (start + random.u64(0..size)) as usize;
                let end = bytes.len().min(at + random.choice([1, 1, 1, 8]).unwrap());
                let any = random.u8(..);
                bytes[at..end].fill(random.choice([0, 0xff, any, any]).unwrap());
            }
            fs::write(program.path("damaged"), bytes).unwrap();
            if let Ok(binary) = Binary::open(&program.path("damaged"), &[]) {
                layouts += ask_everything(&binary);
            }
        }
        assert!(layouts > rounds, "most damage should leave most answers");
    }
}
