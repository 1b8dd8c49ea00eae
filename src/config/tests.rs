//! Options as users write them.

use super::PathStep::{Field, Index};
use super::*;

fn read(pairs: &[(&str, &str)]) -> Result<Options, OptionError> {
    Options::from_variables(|name| {
        let pair = pairs.iter().find(|(key, _)| *key == name);
        pair.map(|(_, value)| value.into())
    })
}

fn read_one(name: &str, value: &str) -> Options {
    read(&[(name, value)]).unwrap()
}

fn pattern(text: &str) -> NamePattern {
    NamePattern::parse(text).unwrap()
}

fn global(library: Option<&str>, name: &str, path: &[PathStep]) -> WatchTarget {
    WatchTarget::Global {
        library: library.map(Into::into),
        name: pattern(name),
        path: path.to_vec(),
    }
}

#[test]
fn each_form_of_spec_is_told_from_its_lookalikes() {
    let port = || Field("port".into());
    let heap = |name| WatchTarget::HeapFunction(pattern(name));
    for (text, target) in [
        ("counter", global(None, "counter", &[])),
        ("::counter", global(None, "counter", &[])),
        ("table[3]", global(None, "table", &[Index(3)])),
        (
            "table[0x10][2]",
            global(None, "table", &[Index(16), Index(2)]),
        ),
        ("g_[0-9]", global(None, "g_[0-9]", &[])),
        ("g_[12]*", global(None, "g_[12]*", &[])),
        ("g_*.port", global(None, "g_*", &[port()])),
        ("peers[2].port", global(None, "peers", &[Index(2), port()])),
        ("ns::state", global(None, "ns::state", &[])),
        ("heap::state", global(None, "heap::state", &[])),
        ("heap", global(None, "heap", &[])),
        (
            "Box<int[3], 1.5>::n",
            global(None, "Box<int[3], 1.5>::n", &[]),
        ),
        ("libfoo.so:state", global(Some("libfoo.so"), "state", &[])),
        (
            "libfoo.so.1:ns::state.port",
            global(Some("libfoo.so.1"), "ns::state", &[port()]),
        ),
        ("heap:ns::make", heap("ns::make")),
        ("HEAP:make_*", heap("make_*")),
        ("heap:operator new[]", heap("operator new[]")),
        (
            "heap:parser.c:42",
            WatchTarget::HeapLine {
                file: "parser.c".into(),
                line: 42,
            },
        ),
        (
            "local:ns::parse:depth",
            WatchTarget::Local {
                function: pattern("ns::parse"),
                path: Vec::new(),
                name: "depth".into(),
            },
        ),
    ] {
        assert_eq!(WatchSpec::parse(text).unwrap().target, target, "{text}");
    }
}

#[test]
fn lists_split_only_outside_brackets() {
    let list = "a, g_{x,y},Map<int, int>::n,heap:operator<<,\r\n'b',a,";
    let options = read_one("MEMWATCH_WATCH", list);
    let texts: Vec<_> = options.watch.iter().map(|spec| &spec.text).collect();
    assert_eq!(
        texts,
        ["a", "g_{x,y}", "Map<int, int>::n", "heap:operator<<", "b"]
    );
    assert_eq!(read_one("MEMWATCH_WATCH", r#""a","b""#).watch.len(), 2);
}

#[test]
fn bad_values_get_one_line_with_the_variable_and_the_cure() {
    let too_many: String = (0..=MAX_WATCH_SPECS).map(|n| format!("v{n},")).collect();
    let too_long = "x".repeat(MAX_VALUE_BYTES + 1);
    for (name, value, cure) in [
        ("MEMWATCH_WATCH", "g_[a", "closing ]"),
        ("MEMWATCH_WATCH", "g_[z-a]", "invalid range"),
        ("MEMWATCH_WATCH", "heap:", "name is missing"),
        ("MEMWATCH_WATCH", "heap:parser.c", "line number"),
        ("MEMWATCH_WATCH", "heap:parser.c:0", "from 1 up"),
        ("MEMWATCH_WATCH", "local:depth", "local:FUNCTION:NAME"),
        ("MEMWATCH_WATCH", "config->port", "pointers"),
        ("MEMWATCH_WATCH", "config.*", "plain name"),
        ("MEMWATCH_WATCH", "table[-1]", "from 0 up"),
        ("MEMWATCH_WATCH", "a b", "commas"),
        ("MEMWATCH_WATCH", "a\x1b[2J]", "control character"),
        ("MEMWATCH_WATCH", &too_many, "at most 1024"),
        ("MEMWATCH_WATCH", &too_long, "longer than"),
        ("MEMWATCH_FILES_SCOPE", "src/{a", "src/**"),
        ("MEMWATCH_SQL_TRACKING", "fu\nll", "none, basic, detailed"),
        ("MEMWATCH_QUIET", "maybe", "true or false"),
        ("MEMWATCH_STACK_DEPTH", "65", "0 to 64"),
        ("MEMWATCH_SAMPLE", "0", "from 1 up"),
        ("MEMWATCH_MAX_EVENTS", "-1", "unlimited"),
        ("MEMWATCH_MAX_OUTPUT", "1,5GB", "4GiB"),
        ("MEMWATCH_MAX_OUTPUT", "99999999999T", "4GiB"),
        ("MEMWATCH_MUTATION_DEPTH", "1.5", "bytes"),
    ] {
        let line = read(&[(name, value)]).unwrap_err().to_string();
        assert!(line.starts_with(name) && line.contains(cure), "{line}");
        assert!(!line.contains(char::is_control), "{line:?}");
    }
}

#[test]
fn sizes_take_binary_and_decimal_units() {
    for (text, bytes) in [
        ("4GiB", 4 << 30),
        ("10MB", 10_000_000),
        ("512k", 512 << 10),
        ("1.5 G", 3 << 29),
        ("100", 100),
        ("Unlimited", u64::MAX),
    ] {
        assert_eq!(read_one("MEMWATCH_MAX_OUTPUT", text).max_output, bytes);
    }
}

#[test]
fn variables_lose_blanks_quotes_and_carriage_returns() {
    for text in ["detailed\r", " Detailed ", "\"detailed\"\r", "' DETAILED '"] {
        let options = read_one("MEMWATCH_SQL_TRACKING", text);
        assert_eq!(options.sql_tracking, SqlTracking::Detailed, "{text:?}");
    }
    let output = read_one("MEMWATCH_OUTPUT_DIR", " \"/var/my runs\"\r").output;
    assert_eq!(output, PathBuf::from("/var/my runs"));
    assert_eq!(read_one("MEMWATCH_SAMPLE", "\"\"\r"), Options::default());
}

#[test]
fn a_flag_hides_its_variable_even_a_bad_one() {
    let options = Options::from_flags_and_variables(
        |option| (option.flag == "sample").then(|| "7".into()),
        |name| (name == "MEMWATCH_SAMPLE").then(|| "junk".into()),
    );
    assert_eq!(options.unwrap().sample, 7);
}

#[test]
fn options_survive_the_environment() {
    let mut changed = read(&[
        (
            "MEMWATCH_WATCH",
            "g_{a,b},heap:operator<,heap:operator>,t[3]",
        ),
        ("MEMWATCH_FILES_SCOPE", "src/**,*.{c,h}"),
        ("MEMWATCH_ENGINE", "uffd-sigbus"),
        ("MEMWATCH_TRACK_THREADS", "off"),
        ("MEMWATCH_MAX_EVENTS", "0"),
        ("MEMWATCH_MAX_OUTPUT", "10MB"),
    ])
    .unwrap();
    changed.output = " 'odd' ".into();
    for options in [Options::default(), changed] {
        let variables: std::collections::HashMap<_, _> = options.to_env().into_iter().collect();
        let back = Options::from_variables(|name| variables.get(name).cloned());
        assert_eq!(back, Ok(options));
    }
}

#[test]
fn star_patterns_agree_with_the_full_glob_matcher() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut word = |letters: &[char]| -> String {
        (0..random.usize(1..6))
            .map(|_| letters[random.usize(..letters.len())])
            .collect()
    };
    for _ in 0..200 {
        let text = word(&['a', 'b', '*']);
        let reference = globset::Glob::new(&text).unwrap().compile_matcher();
        for name in (0..20).map(|_| word(&['a', 'b'])) {
            assert_eq!(
                pattern(&text).matches(&name),
                reference.is_match(&name),
                "{text} {name}"
            );
        }
    }
}

#[test]
fn a_scope_matches_however_the_path_was_recorded() {
    for glob in [
        "src/**",
        "./src/**",
        "../src/**",
        "src",
        "src/",
        "**/src/**/*.c",
    ] {
        let scope = FileScope::parse(glob).unwrap();
        for path in [
            "src/a.c",
            "./src/a.c",
            "../src/x/a.c",
            "/p/src/a.c",
            "/p/build/../src/./a.c",
        ] {
            assert!(scope.matches(path), "{glob} {path}");
        }
        for path in ["lib/a.c", "/p/mysrc/a.c", "/p/src/../lib/a.c"] {
            assert!(!scope.matches(path), "{glob} {path}");
        }
    }
    let shallow = FileScope::parse("/p/*.c").unwrap();
    assert!(
        shallow.matches("/p/a.c") && !shallow.matches("/p/x/a.c") && !shallow.matches("/q/p/a.c")
    );
}
