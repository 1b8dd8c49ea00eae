//! Debug information outside the binary, and compressed.

use super::*;

const SEPARATE: &str = "objcopy --only-keep-debug --compress-debug-sections app app.debug
                        objcopy --strip-all --add-gnu-debuglink=app.debug app";

#[track_caller]
fn assert_described(binary: &Binary) {
    assert_eq!(stored(binary, "config.peers[2].port", &[80])[1], 80);
    let frame = binary
        .frames(binary.function_named("first").unwrap().start)
        .remove(0);
    assert!(frame.line.is_some() && frame.file.unwrap().ends_with("/src/fields.c"));
    assert!(sorted_names(binary.writable_globals(&scope("src/*.c"))).contains(&"config".into()));
}

#[test]
fn a_debug_link_is_followed_to_each_place() {
    for flags in ["-g -Wl,--build-id", "-g -Wl,--build-id=none"] {
        let program = Program::build("fields.c", flags);
        program.run(SEPARATE);
        assert_described(&program.open());
        program.run("mkdir .debug; mv app.debug .debug");
        assert_described(&program.open());
        program.run(r#"here=$(pwd -P); mkdir -p "root$here"; mv .debug/app.debug "root$here""#);
        assert_described(&program.open());

        program.run(&format!(
            "rm -r root; gcc -O1 {flags} src/fields.c -o app.debug"
        ));
        let stale = program.open();
        assert!(!stale.has_debug_info() && names(&stale, "config").is_empty());
    }
}

#[test]
fn a_debug_file_is_found_by_build_id() {
    let program = Program::build("fields.c", "-g -Wl,--build-id=0xab01cd23");
    program.run(SEPARATE);
    program.run("mkdir -p root/.build-id/ab; mv app.debug root/.build-id/ab/01cd23.debug");
    assert_described(&program.open());
}

#[test]
fn a_name_is_found_or_missed_without_dwarf() {
    let program = Program::build("fields.c", "-g");
    program.run(SEPARATE);
    let binary = program.open();
    assert_eq!(
        (
            names(&binary, "config").len(),
            names(&binary, "absent.port").len()
        ),
        (1, 0)
    );
    assert!(!binary.has_loaded_dwarf());
}

#[test]
fn compressed_sections_are_read() {
    for format in ["zlib-gabi", "zlib-gnu", "zstd"] {
        let program = Program::build("fields.c", "-g");
        program.run(&format!("objcopy --compress-debug-sections={format} app"));
        assert_described(&program.open());
    }
}

#[test]
fn split_dwarf_is_read_from_its_files_or_their_package() {
    assert_described(&Program::build("fields.c", "-gdwarf-5 -gsplit-dwarf").open());
    let program = Program::build("fields.c", "-gdwarf-4 -gsplit-dwarf");
    assert_described(&program.open());
    program.run("dwp -e app -o app.dwp; rm ./*.dwo");
    assert_described(&program.open());

    program.run("rm app.dwp");
    let binary = program.open();
    assert!(matches!(
        find(&binary, "config.timeout"),
        Err(PathError::NoDebugInfo { .. })
    ));
    let frame = binary
        .frames(binary.function_named("first").unwrap().start)
        .remove(0);
    assert!(frame.line.is_some() && frame.label() == "first");
}

#[test]
fn what_dwz_moved_to_a_shared_file_is_read() {
    let program = Program::build("fields.c", "-g");
    program.run("gcc -g -O1 src/fields.c -o other; dwz -m shared.debug app other");
    program.run(SEPARATE);
    assert_described(&program.open());
    program.run("rm shared.debug");
    assert!(find(&program.open(), "config.timeout").is_err());
}
