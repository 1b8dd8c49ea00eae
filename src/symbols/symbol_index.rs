//! Finds the symbol that covers an address.

use std::cmp::Reverse;
use std::ops::Range;

use super::elf::Symbol;

pub struct IndexedSymbol {
    pub range: Range<u64>,
    pub name: Box<[u8]>,
    pub is_local: bool,
    /// The furthest end of this symbol and those before it, since symbols can nest.
    reach: u64,
}

/// Symbols that have a size, in address order, one for each address.
pub struct SymbolIndex(Vec<IndexedSymbol>);

impl SymbolIndex {
    pub fn new(mut symbols: Vec<Symbol<'_>>) -> Self {
        symbols.retain(|symbol| symbol.size > 0 && !symbol.thread_local);
        symbols.sort_by_key(|symbol| (symbol.address, Reverse(symbol.size), symbol.obscurity()));
        symbols.dedup_by_key(|symbol| symbol.address);
        let mut reach = 0;
        let indexed = symbols.iter().map(|symbol| {
            reach = symbol.range().end.max(reach);
            IndexedSymbol {
                range: symbol.range(),
                name: symbol.name.into(),
                is_local: symbol.is_local,
                reach,
            }
        });
        Self(indexed.collect())
    }

    /// Never a symbol that merely precedes the address: in a stripped file that is another function.
    pub fn at(&self, address: u64) -> Option<&IndexedSymbol> {
        let after = self
            .0
            .partition_point(|symbol| symbol.range.start <= address);
        self.0[..after]
            .iter()
            .rev()
            .take_while(|symbol| symbol.reach > address)
            .find(|symbol| symbol.range.contains(&address))
    }

    pub fn all(&self) -> &[IndexedSymbol] {
        &self.0
    }
}
