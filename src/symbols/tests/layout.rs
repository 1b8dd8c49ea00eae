//! Field names and typed values of stores.

use super::*;
use crate::symbols::Layout;

fn x87(exponent: u16, significand: u64) -> Vec<u8> {
    [&significand.to_le_bytes()[..], &exponent.to_le_bytes()].concat()
}

#[test]
fn scalars_read_as_their_types() {
    let binary = Program::build("fields.c", "-g -O2").open();
    let check = |name: &str, bytes: &[u8], value: Value| {
        assert_eq!(stored(&binary, name, bytes), json!([name, value]));
    };
    check("counter", &(-5i32).to_le_bytes(), json!(-5));
    check("__counter", &[1], json!(1));
    check("hits", &i64::MIN.to_le_bytes(), json!(i64::MIN));
    check("wide", &(-2i128).to_le_bytes(), json!(-2));
    check(
        "wide",
        &i128::MAX.to_le_bytes(),
        json!(i128::MAX.to_string()),
    );
    check("wide", &[1; 8], Value::Null);
    check("done", &[1], json!(true));
    check("done", &[2], json!(2));
    check("mode", &200i32.to_le_bytes(), json!("ON"));
    check("mode", &(-1i32).to_le_bytes(), json!("BROKEN"));
    check("mode", &(-7i32).to_le_bytes(), json!(-7));
    check("ratio", &1.5f32.to_le_bytes(), json!(1.5));
    check("ratio", &f32::NAN.to_le_bytes(), json!("NaN"));
    check("ratio", &f32::NEG_INFINITY.to_le_bytes(), json!("-inf"));
    check("half", &0x3e00u16.to_le_bytes(), json!(1.5));
    check("quad", &(0x4000_4000u128 << 96).to_le_bytes(), json!(2.5));
    check("precise", &x87(0xc000, 0xa << 60), json!(-2.5));
    check("precise", &x87(0x7fff, 1 << 63), json!("inf"));
    check(
        "precise",
        &x87(0x7000, 1 << 63),
        json!("0x8000000000000000p+12226"),
    );
    check(
        "wave",
        &[1f64.to_le_bytes(), 2f64.to_le_bytes()].concat(),
        json!([1.0, 2.0]),
    );
    check(
        "current",
        &0xdead_beefu64.to_le_bytes(),
        json!("0xdeadbeef"),
    );
    check("octets", b"abcd", json!([97, 98, 99, 100]));
    check("config.peers[1].name", b"bob\0junk", json!("bob"));
    check("config.peers[1].port", &[80, 0], json!(80));
    check("config.real", &2f32.to_le_bytes(), json!(2.0));
}

#[test]
fn a_store_is_split_among_members() {
    for flags in ["-gdwarf-5", "-gdwarf-4"] {
        let binary = Program::build("fields.c", flags).open();
        let mut config = Watched::new(&binary, "config");
        assert_eq!(
            config.store(0, &[7, 0, 0, 0, 30, 0, 0, 0]),
            json!([
                [0, 1, "config.tag", 0, 7],
                [1, 3, null, null, null],
                [4, 4, "config.timeout", 0, 30]
            ])
        );
        assert_eq!(
            config.store(5, &[1]),
            json!([[5, 1, "config.timeout", 30, 286]])
        );
        assert_eq!(
            config.store(62, b"hi\x50"),
            json!([
                [62, 2, "config.peers[2].name[6..8]", "", "hi"],
                [64, 1, "config.peers[2].port", 0, 80]
            ])
        );
        assert_eq!(config.store(8, &[255, 1])[0][4], json!([-1, 1]));
        assert_eq!(config.store(88, &[4]), json!([[88, 1, "config.y", 0, 4]]));

        assert_eq!(
            config.store(80, &[1]),
            json!([[80, 1, "config.ready", 0, 1]])
        );
        assert_eq!(
            config.store(80, &[0b11101]),
            json!([[80, 1, "config.level", 0, -2]])
        );
        assert_eq!(
            config.store(80, &[0xfd, 0x3f]),
            json!([[80, 2, "config.mode", "OFF", "BROKEN"]])
        );
        assert_eq!(
            config.store(80, &[0xe0]),
            json!([[80, 1, "config.{ready,level}", {"ready": 1, "level": -2}, {"ready": 0, "level": 0}]])
        );

        assert_eq!(
            config.store(92, &[3, 0]),
            json!([[92, 2, "config.half", 0, 3]])
        );
        let both = config.store(92, &1f32.to_le_bytes());
        assert_eq!(both[0][2], "config.{whole,real}");
        assert_eq!(both[0][4], json!({"whole": 0x3f80_0000, "real": 1.0}));
        assert_eq!(
            Watched::new(&binary, "mutex").store(0, &[1, 0, 0, 0])[0][2],
            "mutex.__data.__lock"
        );

        let mut table = Watched::new(&binary, "table");
        assert_eq!(
            table.store(12, &[9, 0, 0, 0]),
            json!([[12, 4, "table[3]", 0, 9]])
        );
        assert_eq!(
            table.store(10, &[0, 0, 1]),
            json!([[10, 3, "table[2..4]", [0, 9], [0, 1]]])
        );
        assert_eq!(
            Watched::new(&binary, "grid").store(18, &[5, 0])[0][2],
            "grid[2][1]"
        );
        assert_eq!(
            Watched::new(&binary, "tail").store(12, &[5])[0][2],
            "tail.items[2]"
        );
    }
}

#[test]
fn parts_cover_exactly_the_stored_bytes() {
    let binary = Program::build("fields.c", "-g").open();
    let mut random = fastrand::Rng::with_seed(1);
    for name in ["config", "config.peers[1]", "grid", "mutex", "tail"] {
        let mut describer = Watched::new(&binary, name).describer;
        for _ in 0..3000 {
            // Also outside the variable, and with no bytes kept.
            let (offset, len) = (random.i64(-20..120), random.u16(1..100));
            let header = DeltaHeader {
                offset,
                len,
                kept: 0,
                lead: 0,
                carried: 0,
            };
            let mut next = offset;
            for change in describer.describe(&Delta {
                header,
                old_words: &[],
                new_words: &[],
            }) {
                assert!(change.offset == next && change.len > 0, "{name} {header:?}");
                assert_eq!((change.old_value, change.new_value), (None, None));
                next += i64::from(change.len);
            }
            assert_eq!(next, offset + i64::from(len));
        }
    }
}

#[test]
fn a_saved_layout_reads_a_whole_variable_without_the_binary() {
    let watched = Watched::new(&Program::build("fields.c", "-g").open(), "config.peers[1]");
    let layout = watched.describer.layout();
    let saved: Layout = serde_json::from_value(json!(layout)).unwrap();
    assert_eq!(&saved, layout);
    assert_eq!(
        postcard::from_bytes(&postcard::to_stdvec(layout).unwrap()).as_ref(),
        Ok(layout)
    );
    assert_eq!(
        json!(saved.value(b"ann\0\0\0\0\0\x50\0")),
        json!({"name": "ann", "port": 80, "link": null})
    );
}
