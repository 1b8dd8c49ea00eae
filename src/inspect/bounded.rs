//! A table that stops growing, so that a log with endless different names cannot fill the memory.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use super::log::Event;

/// Stands for a borrowed key, so that looking it up copies no text.
pub fn key_of(parts: impl Hash) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(parts)
}

/// The same for all events of one author that agree in `more`.
pub fn author_key(event: &Event, more: impl Hash) -> u64 {
    let place = event.place();
    let (symbol, file) = (place.symbol.as_deref(), place.file.as_deref());
    let offset = (place.module.as_deref(), place.module_offset.as_deref());
    key_of((symbol, file, place.line, offset, event.through(), more))
}

/// Items stay in the order they came, and keep their index.
pub struct Bounded<T, const MOST: usize> {
    pub items: Vec<T>,
    indexes: FxHashMap<u64, u32>,
    /// Look-ups that found no room.
    pub refused: u64,
}

impl<T, const MOST: usize> Default for Bounded<T, MOST> {
    fn default() -> Self {
        Self {
            items: Vec::new(),
            indexes: FxHashMap::default(),
            refused: 0,
        }
    }
}

impl<T, const MOST: usize> Bounded<T, MOST> {
    pub fn index(&mut self, key: u64, make: impl FnOnce() -> T) -> Option<usize> {
        if let Some(&index) = self.indexes.get(&key) {
            return Some(index as usize);
        }
        if self.items.len() == MOST {
            self.refused += 1;
            return None;
        }
        self.indexes.insert(key, self.items.len() as u32);
        self.items.push(make());
        Some(self.items.len() - 1)
    }

    pub fn entry(&mut self, key: u64, make: impl FnOnce() -> T) -> Option<&mut T> {
        self.index(key, make).map(|index| &mut self.items[index])
    }

    pub fn get(&self, key: u64) -> Option<&T> {
        Some(&self.items[*self.indexes.get(&key)? as usize])
    }
}
