//! Frames and sites.

use super::*;

const COLLECT_GARBAGE: &str = "-ffunction-sections -Wl,--gc-sections";

#[test]
fn inlined_code_has_its_frames_and_sites() {
    let collected = format!("-g -O2 {COLLECT_GARBAGE}");
    for flags in [
        "-g -O0",
        "-g -O2",
        "-gdwarf-4 -O2 -no-pie",
        "-g -O2 -flto",
        "-g -O2 -gsplit-dwarf",
        &collected,
    ] {
        let program = Program::build("code.c", flags);
        let binary = program.open();
        let main = binary.function_named("main").unwrap();
        let file = program.path("src/code.c").to_str().map(str::to_owned);
        let mut inlined = sites(&binary, "heap:make_*");
        inlined.retain(|site| binary.function_named("discarded") != Some(site.function.clone()));
        assert!(
            inlined
                .iter()
                .all(|site| site.name == "make_node" && site.function == main)
        );

        for call in [program.line("first call"), program.line("second call")] {
            let at_call = sites(&binary, &format!("heap:src/code.c:{call}"));
            let inner = inlined
                .iter()
                .find(|inner| {
                    at_call
                        .iter()
                        .any(|site| site.code.contains(&inner.code.start))
                })
                .expect(flags);
            let frames = binary.frames(inner.code.end - 1);
            let seen: Vec<_> = frames
                .iter()
                .map(|frame| (frame.label(), frame.inlined))
                .collect();
            assert_eq!(
                seen,
                [("make_node".into(), true), ("main".into(), false)],
                "{flags}"
            );
            assert_eq!(frames[1].line, Some(call));
            assert!(
                frames
                    .iter()
                    .all(|frame| frame.file == file && frame.is_user_code),
                "{frames:?}"
            );
        }

        let line = program.line("allocate");
        let at_line = sites(&binary, &format!("heap:code.c:{line}"));
        assert!(at_line.len() >= 2, "{flags}");
        for address in at_line.into_iter().flat_map(|site| site.code) {
            assert_eq!(binary.frames(address)[0].line, Some(line), "{flags}");
        }
        assert_eq!(sites(&binary, &format!("heap:ode.c:{line}")), []);
        assert!(
            binary
                .scope_sites(&scope("src/**"))
                .iter()
                .any(|site| site.code == main)
        );
        assert_eq!(binary.scope_sites(&scope("lib/**")), []);
    }
}

#[test]
fn discarded_functions_claim_no_address() {
    for flags in ["-gdwarf-5", "-gdwarf-4", "-g -gsplit-dwarf"] {
        let program = Program::build("code.c", &format!("{flags} -O2 {COLLECT_GARBAGE}"));
        let binary = program.open();
        assert_eq!(sites(&binary, "heap:discarded"), []);
        for site in binary.scope_sites(&scope("all")) {
            for address in site.code {
                let frame = binary.frames(address).pop().unwrap();
                let symbol = binary.function_at(address).map(|(_, name)| name);
                assert_eq!(
                    frame.line.is_some(),
                    symbol.as_ref().is_some_and(|name| name != "_start")
                );
                assert_eq!(frame.symbol, symbol, "{address:#x} with {flags}");
            }
        }
    }
}

#[test]
fn clones_and_cold_parts_belong_to_their_function() {
    for flags in ["-O2", "-O2 -g"] {
        let binary = Program::build("code.c", flags).open();
        let split = sites(&binary, "heap:split");
        assert_eq!(split.len(), 2, "{split:?}");
        assert!(
            split
                .iter()
                .all(|site| binary.frames(site.code.start)[0].label() == "split")
        );
        assert!(
            split
                .iter()
                .any(|site| binary.function_named("split") == Some(site.code.clone()))
        );
        let clone = sites(&binary, "heap:cloned").remove(0);
        assert_eq!(
            binary.function_at(clone.code.start),
            Some((clone.code, "cloned".into()))
        );
        assert_eq!(binary.function_named("cloned"), None);
    }
}

#[test]
fn a_fortified_wrapper_is_not_the_users_code() {
    let program = Program::build("code.c", "-g -O2 -D_FORTIFY_SOURCE=2");
    let binary = program.open();
    let wrapper = sites(&binary, "heap:memcpy").remove(0);
    let frames = binary.frames(wrapper.code.end - 1);
    assert!(!frames[0].is_user_code && frames[1].is_user_code);
    assert_eq!(frames[1].line, Some(program.line("copy")));
}

#[test]
fn a_stripped_function_gets_no_neighbours_name() {
    let program = Program::build("code.c", "-O2 -rdynamic");
    let hidden = sites(&program.open(), "heap:cloned")[0].code.start;
    program.run("strip app");
    let binary = program.open();
    assert_eq!(binary.frames(hidden)[0].label(), format!("app+{hidden:#x}"));
    assert_eq!(
        binary.frames(binary.function_named("copy").unwrap().end - 1)[0].label(),
        "copy"
    );
    assert!(
        binary
            .scope_sites(&scope("all"))
            .iter()
            .any(|site| site.code.contains(&hidden))
    );
    assert_eq!(binary.frames(u64::MAX)[0].symbol, None);
}

#[test]
fn near_misses_get_suggestions() {
    let program = Program::build("code.c", "-g -O2");
    let nearest = |text: &str| program.open().nearest_names(&spec(text));
    assert_eq!(nearest("heap:make_nod")[0], "heap:make_node");
    assert_eq!(nearest("heap:cod.c:10"), ["heap:code.c:10"]);
    assert_eq!(nearest("local:splt:value"), ["local:split:value"]);
    let line = program.line("cloned");
    assert!(nearest(&format!("heap:code.c:{}", line - 1)).contains(&format!("heap:code.c:{line}")));
}

#[test]
fn the_c_library_answers_without_its_dwarf() {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let path = maps
        .split_whitespace()
        .find(|word| word.ends_with("/libc.so.6"))
        .unwrap();
    let libc = Binary::open(path.as_ref(), &[]).unwrap();
    assert_eq!(names(&libc, "environ"), ["environ"]);
    assert_eq!(
        libc.function_named("memcpy"),
        None,
        "an ifunc, and an old version"
    );
    assert!(sites(&libc, "heap:make_node").is_empty() && sites(&libc, "heap:a.c:1").is_empty());
    assert_eq!(libc.writable_globals(&scope("src/**")), []);
    assert!(!libc.has_loaded_dwarf());
    let frame = libc
        .frames(libc.function_named("setlocale").unwrap().start)
        .pop()
        .unwrap();
    assert!(
        frame.label() == "setlocale" && !frame.is_user_code,
        "{frame:?}"
    );
}
