//! Probes: instructions at which the signal handler has a look at the thread, and changes nothing.

use std::ops::Range;

use iced_x86::Instruction;

use super::Code;
use super::site::Kind;
use crate::runtime::guarded;
use crate::x86::lane::Lane;
use crate::x86::stub;

impl Code {
    /// Signals must be ours.
    pub fn add_probe(&mut self, instruction: &Instruction) -> Option<()> {
        let range = instruction.ip() as usize..instruction.next_ip() as usize;
        if self.is_probe(range.start) {
            return Some(());
        }
        self.withdraw_stores(range.clone());
        // A moved call would return to code without unwind information.
        let is_call = instruction.is_call_near() || instruction.is_call_near_indirect();
        (!is_call && self.patches_over(range.clone()).next().is_none()).then_some(())?;
        let _writable = Self::writable(range.clone())?;
        let site = self.add_site(range.clone(), Kind::Probe, |code, _| {
            Some((stub::for_moved(code, instruction)?, Lane::none()))
        })?;
        self.divert_by_trap(range.start, site.layout.code.start, Some(site))
    }

    pub fn is_probe(&self, address: usize) -> bool {
        self.site_at(address)
            .is_some_and(|site| matches!(site.kind, Kind::Probe))
    }

    /// The code in `range` as it was before any change of ours, as far as it is mapped.
    pub fn original_bytes(&self, range: Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0; range.len()];
        let count = guarded::read_some(range.start, &mut bytes);
        bytes.truncate(count);
        for (address, patch) in self.patches_over(range.clone()) {
            for (at, &byte) in (address..).zip(patch.original.bytes()) {
                if let Some(place) = bytes.get_mut(at.wrapping_sub(range.start)) {
                    *place = byte;
                }
            }
        }
        bytes
    }
}
