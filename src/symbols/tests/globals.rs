//! Finding variables and their parts.

use super::*;

#[test]
fn c_globals_are_found_however_they_were_built() {
    for flags in [
        "-O0",
        "-O2 -g -no-pie",
        "-O2 -rdynamic -Wl,-z,norelro",
        "-g -fcommon",
    ] {
        let binary = Program::build("fields.c", flags).open();
        assert_eq!(only(&binary, "table").size, 32, "{flags}");
        assert_eq!(
            only(&binary, "counter").address,
            only(&binary, "__counter").address
        );
        assert_eq!(names(&binary, "*counter"), ["counter"]);
        assert_eq!(names(&binary, "count"), ["count", "count"]);
        assert_eq!(names(&binary, "completed"), ["completed"]);
        assert_eq!(names(&binary, "g_*"), ["g_first", "g_second"]);
        assert_eq!(names(&binary, "optind"), ["optind"]);
        assert!(names(&binary, "countr").is_empty() && names(&binary, "main").is_empty());
        assert!(only(&binary, "mine").thread_local);
        assert!(!only(&binary, "limit").writable && !only(&binary, "fixed").writable);
        assert_eq!(
            sorted_names(binary.writable_globals(&scope("all"))).join(" "),
            "completed config count count counter current done g_first g_second grid half hits \
             mine mode mutex octets precise quad ratio table tail wave wide",
            "{flags}"
        );
    }
}

#[test]
fn paths_give_the_bytes_of_a_part() {
    for flags in [
        "-g",
        "-gdwarf-4 -O2 -no-pie",
        "-gdwarf-2",
        "-gdwarf-4 -fdebug-types-section",
    ] {
        let binary = Program::build("fields.c", flags).open();
        for (whole, path, offset, size) in [
            ("config", ".timeout", 4, 4),
            ("config", ".peers[2].port", 64, 2),
            ("config", ".peers[1]", 32, 24),
            ("config", ".mode", 80, 2),
            ("config", ".y", 88, 4),
            ("config", ".half", 92, 2),
            ("table", "[3]", 12, 4),
            ("grid", "[2][1]", 18, 2),
            ("tail", ".items[2]", 12, 4),
            ("tail", ".items", 4, 12),
            ("mine", ".port", 8, 2),
        ] {
            let name = format!("{whole}{path}");
            let part = only(&binary, &name);
            let found = (
                part.name,
                part.address - only(&binary, whole).address,
                part.size,
            );
            assert_eq!(found, (name, offset, size), "{flags}");
        }
        assert_eq!(only(&binary, "second::count").size, 8);
    }
}

#[test]
fn a_bad_path_says_what_is_wrong() {
    let binary = Program::build("fields.c", "-g").open();
    let error = |text| find(&binary, text).unwrap_err().to_string();
    assert_eq!(
        error("config.timeot"),
        "config has no field timeot; nearest: timeout"
    );
    assert_eq!(error("counter.x"), "counter has no field x");
    assert_eq!(
        error("grid[1][4]"),
        "index 4 is out of range: grid[1] has 4 elements"
    );
    assert_eq!(
        error("tail.items[3]"),
        "index 3 is out of range: tail.items has 3 elements"
    );
    assert_eq!(error("config[0]"), "config is not an array");
    assert!(error("current.port").starts_with("current is a pointer"));
    assert!(error("config.peers[0].link[1]").starts_with("config.peers[0].link is a pointer"));
    assert_eq!(
        binary.nearest_names(&spec("countr"))[..2],
        ["counter", "count"]
    );
    assert_eq!(
        binary.nearest_names(&spec("config.timeot")),
        ["config.timeout"]
    );
    assert!(binary.nearest_names(&spec("zzzz")).is_empty());

    let bare = Program::build("fields.c", "").open();
    let name = "config".into();
    assert_eq!(
        find(&bare, "config.timeout"),
        Err(PathError::NoDebugInfo { name })
    );
    assert_eq!(bare.layout(only(&bare, "config").address), None);
}

#[test]
fn a_scope_selects_by_the_defining_file() {
    let binary = Program::build("fields.c", "-g").open();
    let everything = binary.writable_globals(&scope("all"));
    assert_eq!(binary.writable_globals(&scope("src/**")), everything);
    assert_eq!(binary.writable_globals(&scope("lib/**")), []);
}

#[test]
fn link_time_optimisation_keeps_names_and_types() {
    let flags = "-g -O2 -flto -flto-partition=max -fno-inline -rdynamic";
    let binary = Program::build("fields.c", flags).open();
    assert_eq!(names(&binary, "count"), ["count", "count"]);
    assert_eq!(only(&binary, "config.peers[2].port").size, 2);
    assert_eq!(
        stored(&binary, "first::count", &[1, 0, 0, 0]),
        json!(["count", 1])
    );
}

#[test]
fn a_symbol_without_a_size_gets_that_of_its_type() {
    let program = Program::build("fields.c", "-g -S");
    program.run("grep -v 'size.table,' app > app.s; gcc app.s -o app");
    assert_eq!(only(&program.open(), "table").size, 32);
}

#[test]
fn a_library_variable_is_followed_to_its_copy() {
    let program = Program::build("fields.c", "-g -shared -fPIC");
    program.run(
        "mv app libfields.so; echo 'extern int table[8]; int main() { return table[1]; }' > use.c
         gcc -g use.c ./libfields.so -o app",
    );
    let library = Binary::open(&program.path("libfields.so"), &[]).unwrap();
    let executable = program.open();
    let copy = executable.copy_of(&only(&library, "table[3]")).unwrap();
    assert_eq!(
        (copy.address, copy.size),
        (only(&executable, "table").address + 12, 4)
    );
    assert_eq!(executable.copy_of(&only(&library, "counter")), None);
    assert_eq!(
        stored(&executable, "table[3]", &[9, 0, 0, 0]),
        json!(["table[3]", 9])
    );
}
