fn sum(limit: u32) -> u32 {
    let mut total = 0;
    for number in 1..=limit {
        total += number; // ADD
    }
    total
}

fn main() {
    println!("{}", sum(3));
}
