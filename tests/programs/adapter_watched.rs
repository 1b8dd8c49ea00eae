use memwatch_adapter::{Options, Trace, Watched};

fn main() {
    let options = Options { sample: Some(2), track_threads: Some(false), ..Options::default() };
    let mut table = Watched::with_options("table", [0_i16; 3], &options);
    for value in 1..5 {
        table[2] = -value; // STORE
    }
    let (source, mut target) = (vec![1_u8; 300], vec![0_u8; 400]);
    let trace = Trace::new().memory(&source[..]).memory(&target[..]);
    let (kept, found) = trace.run(|| {
        target[50..350].copy_from_slice(&source);
        Box::new([0_u8; 77])
    });
    if Watched::id(&table).is_some() {
        let (found, start) = (found.unwrap(), target.as_ptr() as usize);
        assert_eq!(found.writes, [start + 50..start + 350]);
        assert_eq!(found.reads.iter().map(|read| read.len()).sum::<usize>(), 300);
        assert_eq!(found.leaks().map(|block| block.range.len()).collect::<Vec<_>>(), [kept.len()]);
    } else {
        assert_eq!(found.unwrap_err().kind(), std::io::ErrorKind::Unsupported);
    }
    println!("{:?}", Watched::into_inner(table));
}
