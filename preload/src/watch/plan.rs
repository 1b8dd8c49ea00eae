//! How to replay each storing instruction, worked out at its first fault.

use memwatch_core::config::EngineChoice;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::memory;
use crate::code::site::Kind;
use crate::code::{self, CODE, Code};
use crate::runtime::lock::Lock;
use crate::runtime::{guarded, maps};
use crate::settings;
use crate::state::{self, State};
use crate::steer::debugger;
use crate::x86::load::{self, Load};
use crate::x86::store::{self, MachineCode, Operand, Store};
use crate::x86::{LONGEST_INSTRUCTION, copy, first_instruction};

/// When this many are known, all are forgotten. Generated code could add plans without end.
const MOST_PLANS: usize = 1 << 15;

/// How often an instruction that could not be diverted may still take the slow way through userfaultfd.
const FAULTS_BEFORE_DISARMING: u64 = 64;

pub static PLANS: Lock<Plans> = Lock::new(Plans {
    by_address: FxHashMap::with_hasher(FxBuildHasher),
    readings: FxHashMap::with_hasher(FxBuildHasher),
    copies: FxHashMap::with_hasher(FxBuildHasher),
});

pub struct Plans {
    /// With the count of faults.
    by_address: FxHashMap<usize, (Plan, u64)>,
    readings: FxHashMap<MachineCode, Reading>,
    copies: FxHashMap<MachineCode, usize>,
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub bytes: MachineCode,
    pub store: Store,
    /// Where the operand's copy can be called.
    pub copy: usize,
}

/// How to replay an instruction's read.
#[derive(Clone, Copy)]
pub struct Reading {
    pub load: Load,
    pub copy: usize,
}

pub struct Found {
    pub plan: Plan,
    /// The instruction's place in the program, also when it runs in a stub.
    pub address: usize,
    faults: u64,
}

/// Whether the calling thread can take the locks that a plan needs.
pub fn can_make() -> bool {
    !state::LOCKS.iter().any(|lock| lock.is_mine())
}

impl Plans {
    /// For the instruction that `bytes` start with.
    fn make(&mut self, bytes: &[u8], ip: usize, code: &mut Code) -> Plan {
        let instruction = first_instruction(bytes, ip);
        let mut plan = Plan {
            bytes: MachineCode::new(
                instruction.map_or(bytes, |instruction| &bytes[..instruction.len()]),
            ),
            store: instruction.map_or(Store::Unsupported, |instruction| {
                store::analyze(&instruction)
            }),
            copy: 0,
        };
        if let Store::Operand(operand) = plan.store {
            match self.copy_of(&operand, code) {
                Some(address) => plan.copy = address,
                None => plan.store = Store::Unsupported,
            }
        }
        plan
    }

    fn copy_of(&mut self, operand: &Operand, code: &mut Code) -> Option<usize> {
        let made = self.copies.get(&operand.copy).copied().or_else(|| {
            code.generate(None, LONGEST_INSTRUCTION + 1, |code| {
                let start = code.here();
                code.bytes(operand.copy.bytes());
                code.bytes(&[copy::RETURN]);
                Some(start)
            })
        })?;
        Some(*self.copies.entry(operand.copy).or_insert(made))
    }
}

pub fn reading(found: &Found) -> Reading {
    let mut plans = PLANS.lock();
    if let Some(&known) = plans.readings.get(&found.plan.bytes) {
        return known;
    }
    let instruction = first_instruction(found.plan.bytes.bytes(), found.address);
    let mut reading = Reading {
        load: instruction
            .as_ref()
            .map_or(Load::Unsupported, load::analyze),
        copy: 0,
    };
    if let Load::Operand(operand, _) = reading.load {
        match plans.copy_of(&operand, &mut CODE.lock()) {
            Some(address) => reading.copy = address,
            None => reading.load = Load::Unsupported,
        }
    }
    if plans.readings.len() >= MOST_PLANS {
        plans.readings.clear();
    }
    *plans.readings.entry(found.plan.bytes).or_insert(reading)
}

/// The plan for the instruction that faulted at `ip`. `None` if it has been diverted since.
pub fn at(ip: usize) -> Option<Found> {
    let mut plans = PLANS.lock();
    let mut code = CODE.lock();
    if let Some(site) = code.site_around(ip).filter(|site| site.layout.native == ip) {
        let plan = match site.kind {
            Kind::Store(plan) => plan,
            _ => plans.make(
                &code.original_bytes(site.range.clone()),
                site.range.start,
                &mut code,
            ),
        };
        return Some(Found {
            plan,
            address: site.range.start,
            faults: 0,
        });
    }
    let mut bytes = [0; LONGEST_INSTRUCTION];
    let count = guarded::read_some(ip, &mut bytes);
    let bytes = &bytes[..count];
    if let Some((plan, faults)) = plans
        .by_address
        .get_mut(&ip)
        .filter(|(plan, _)| bytes.starts_with(plan.bytes.bytes()))
    {
        *faults += 1;
        return Some(Found {
            plan: *plan,
            address: ip,
            faults: *faults,
        });
    }

    let plan = plans.make(bytes, ip, &mut code);
    if plan.store == Store::Nothing && code.target_of_trap(ip).is_some() {
        return None;
    }
    if plans.by_address.len() >= MOST_PLANS {
        plans.by_address.clear();
    }
    plans.by_address.insert(ip, (plan, 1));
    Some(Found {
        plan,
        address: ip,
        faults: 1,
    })
}

/// What is done once for a fault, and not for a diverted store.
pub fn after_fault(found: &Found, address: usize) {
    let Some(mut state) = memory::lock_if_possible() else {
        return;
    };
    state.catch_up_engine();
    let options = settings::options();
    let cannot_be_diverted =
        found.faults > options.patch_after.saturating_add(FAULTS_BEFORE_DISARMING);
    if options.patch_sites && cannot_be_diverted && settings::started().engine == EngineChoice::Uffd
        && state.watches.pages.is_armed_at(address)
        // Its faults would then be signals at which gdb stops.
        && !debugger::is_traced()
    {
        state.watches.pages.disarm_around(address);
    }
    let is_divertible = matches!(found.plan.store, Store::Operand(_) | Store::String { .. });
    if options.patch_sites
        && found.faults == options.patch_after
        && is_divertible
        && may_patch(&state, found.address)
    {
        divert(found.address, &found.plan);
    }
}

fn divert(address: usize, plan: &Plan) -> Option<()> {
    let (mut plans, mut code) = (PLANS.lock(), CODE.lock());
    code.divert_store(address, plan).or_else(|| {
        let after = address + plan.bytes.bytes().len();
        let next = plans.make(&code::successor(after)?.1, after, &mut code);
        code.divert_successor(plan, address, &next)?;
        code.divert_store(address, plan)
    })
}

/// Not code that the program writes itself, nor any under a debugger, whose breakpoints a jump may cover.
fn may_patch(state: &State, address: usize) -> bool {
    let is_in_module = state.recorder.module_at(address).is_some_and(|module| {
        !module.is_own() && !module.is_vdso() && module.code().any(|code| code.contains(&address))
    });
    let is_read_only = || {
        let mapping = maps::find(address).ok().flatten();
        mapping.is_some_and(|mapping| {
            mapping.protection == libc::PROT_READ | libc::PROT_EXEC && !mapping.is_shared
        })
    };
    is_in_module && is_read_only() && !debugger::is_traced()
}
