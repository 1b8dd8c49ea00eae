//! C++ and Rust: qualified names, classes, wrappers and the languages' own libraries.

use super::*;
use crate::symbols::is_system_library;
use crate::symbols::name::Name;

/// Checks that library code is inlined into `bump`, and that the user's frame has the calling line.
fn check_inlined_library_code(program: &Program, binary: &Binary) {
    let code = binary.function_named("bump").unwrap();
    let frames = code
        .map(|address| binary.frames(address))
        .find(|frames| frames.len() > 1)
        .unwrap();
    let (user, library) = frames.split_last().unwrap();
    assert!(
        library
            .iter()
            .all(|frame| frame.inlined && !frame.is_user_code),
        "{frames:?}"
    );
    assert!(user.is_user_code && !user.inlined);
    assert_eq!(
        (user.label(), user.line),
        ("bump".into(), Some(program.line("bump")))
    );
}

#[test]
fn cpp() {
    for flags in ["-g -O2", "-gdwarf-4 -O0 -no-pie -fdebug-types-section"] {
        let program = Program::build("names.cpp", flags);
        let binary = program.open();
        for (text, name) in [
            ("state", "state"),
            ("ns::state", "ns::state"),
            ("_ZN2ns5stateE", "ns::state"),
            ("only_here", "ns::only_here"),
            ("Derived::instances", "ns::Derived::instances"),
            ("hidden", "hidden"),
            ("title", "title"),
            ("mine", "core::mine"),
            ("count", "next::count"),
            ("next()::count", "next::count"),
            ("Box::made", "Box<int>::made"),
            ("Box<int>::made", "Box<int>::made"),
        ] {
            assert_eq!(names(&binary, text), [name], "{text} with {flags}");
        }
        assert_eq!(
            sorted_names(binary.writable_globals(&scope("all"))).join(" "),
            "Box<int>::made core::mine hidden next::count ns::Derived::instances ns::object \
             ns::only_here ns::state numbers sink slots state stop stream title total"
        );
        assert_eq!(stored(&binary, "total", &[3]), json!(["total", 3]));
        assert_eq!(stored(&binary, "stop", &[1]), json!(["stop", true]));
        assert_eq!(stored(&binary, "slots[2]", &[1]), json!(["slots[2]", 1]));
        assert_eq!(
            stored(&binary, "instances", &[1]),
            json!(["ns::Derived::instances", 1])
        );
        assert_eq!(
            stored(&binary, "object.id", &[1]),
            json!(["ns::object.id", 1])
        );
        let parts = Watched::new(&binary, "object").store(0, &[0; 20]);
        let fields = parts
            .as_array()
            .unwrap()
            .iter()
            .filter_map(|part| part[2].as_str());
        let fields: Vec<_> = fields
            .map(|field| field.trim_start_matches("ns::object."))
            .collect();
        assert_eq!(
            fields,
            ["_vptr", "id", "Base::shadowed", "shadowed", "refs"]
        );
        // The class is described only in libstdc++.
        assert_eq!(stored(&binary, "stream", &[1]), json!(["stream", null]));

        let make = sites(&binary, "heap:Box::make").remove(0);
        assert_eq!(
            binary.frames(make.code.start).pop().unwrap().label(),
            "Box<int>::make"
        );
        assert_eq!(sites(&binary, "heap:make"), [make]);
        let hide = sites(&binary, &format!("heap:names.cpp:{}", program.line("hide")));
        assert_eq!(binary.frames(hide[0].code.start)[0].label(), "hide");
        let growth = sites(&binary, "heap:std::vector::_M_realloc_*");
        assert!(
            growth
                .iter()
                .any(|site| binary.is_runtime_code(site.code.start))
        );
        assert!(
            sites(&binary, "heap:*")
                .iter()
                .all(|site| !site.name.starts_with("std::"))
        );
        check_inlined_library_code(&program, &binary);
    }
}

#[test]
fn rust() {
    for flags in ["-g -C symbol-mangling-version=v0", "-g -O"] {
        let program = Program::build("statics.rs", flags);
        let binary = program.open();
        assert_eq!(only(&binary, "COUNTER"), only(&binary, "statics::COUNTER"));
        assert!(only(&binary, "DEPTH").thread_local);
        let mut all = sorted_names(binary.writable_globals(&scope("all")));
        all.dedup();
        assert_eq!(
            all.join(" ").replace("statics::", ""),
            "COUNTER DEPTH GUARDED MAYBE PAIR SETTINGS SPLIT"
        );
        for (text, bytes, value) in [
            ("COUNTER", &[5][..], json!(5)),
            ("GUARDED.data", &[5], json!(5)),
            ("PAIR.1[2]", &[5], json!(5)),
            ("SPLIT.1", &[5], json!(5)),
            ("SETTINGS.verbose", &[1], json!(true)),
            ("SETTINGS.retries", &[255; 4], json!(-1)),
            ("MAYBE", &[0], json!("None")),
            ("MAYBE", &[1, 0, 0, 0, 9], json!({"Some": 9})),
        ] {
            assert_eq!(
                stored(&binary, text, bytes),
                json!([format!("statics::{text}"), value]),
                "{flags}"
            );
        }
        let grow = sites(&binary, "heap:Tree::grow");
        assert_eq!(grow.len(), 1, "{grow:?}");
        assert!(!binary.is_runtime_code(grow[0].code.start));
        let start = sites(&binary, "heap:std::rt::lang_start_internal")[0]
            .code
            .start;
        assert!(binary.is_runtime_code(start) && !binary.frames(start)[0].is_user_code);
        if flags.contains("-O") {
            check_inlined_library_code(&program, &binary);
        }
    }
}

#[test]
fn symbols_lose_their_decoration() {
    for (symbol, text, bare, is_runtime) in [
        ("parse.constprop.0.isra.0.cold", "parse", "parse", false),
        ("memcpy@@GLIBC_2.14", "memcpy", "memcpy", false),
        ("_ZL4stepi.llvm.123", "step", "step", false),
        ("_ZNK1AltERKS_", "A::operator<", "A::operator<", false),
        ("_ZN1AclEi", "A::operator()", "A::operator()", false),
        ("_ZN2ns4nameB5cxx11Ev", "ns::name", "ns::name", false),
        ("_Z3maxIiET_S0_S0_", "max<int>", "max", false),
        ("_Znwm", "operator new", "operator new", true),
        ("_ZN4core4stepEv", "core::step", "core::step", false),
        (
            "_ZN4core3mem4swap17h0123456789abcdefE.llvm.9",
            "core::mem::swap",
            "core::mem::swap",
            true,
        ),
        (
            "_ZN47_$LT$app..Foo$u20$as$u20$core..clone..Clone$GT$5clone17h0123456789abcdefE",
            "<app::Foo as core::clone::Clone>::clone",
            "app::Foo::clone",
            false,
        ),
        ("_Zbroken", "_Zbroken", "_Zbroken", false),
    ] {
        let name = Name::of_function(symbol.as_bytes());
        assert_eq!(
            (&*name.text, &*name.bare(), name.is_runtime()),
            (text, bare, is_runtime)
        );
    }
    assert_eq!(Name::of_variable(b"count.0.lto_priv.1").text, "count");
    assert_eq!(Name::of_variable(b"next.count").text, "next::count");
}

#[test]
fn system_libraries_are_known_by_their_paths() {
    for path in [
        "/lib/x86_64-linux-gnu/libz.so.1",
        "/opt/sdk/libc.so.6",
        "linux-vdso.so.1",
    ] {
        assert!(is_system_library(path), "{path}");
    }
    for path in [
        "/usr/bin/bash",
        "/usr/lib/app/server",
        "/srv/lib/libfoo.so",
        "/library/a.so",
    ] {
        assert!(!is_system_library(path), "{path}");
    }
}
