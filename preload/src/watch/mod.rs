//! Watched variables, the pages under them, and the stores that reach them.

mod aliased;
mod arena;
mod breakpoint;
pub mod buffers;
mod engine;
pub mod heap;
pub mod keeper;
pub mod loads;
pub mod local_sites;
pub mod locals;
mod log;
pub mod memory;
pub mod pages;
pub mod plan;
mod reads;
pub mod registry;
pub mod replay;
mod spans;
pub mod specs;
pub mod step;
pub mod table;
pub mod variable;
pub mod windows;

pub use log::{Cause, Change, runs_where};

pub struct Watches {
    pub pages: pages::Pages,
    pub variables: registry::Variables,
    pub blocks: heap::Blocks,
    pub locals: locals::Locals,
    pub matches: Vec<crate::steer::pause::Match>,
    scratch: log::Scratch,
}

impl Watches {
    pub const fn new() -> Self {
        Self {
            pages: pages::Pages::new(),
            variables: registry::Variables::new(),
            blocks: heap::Blocks::new(),
            locals: locals::Locals::new(),
            matches: Vec::new(),
            scratch: log::Scratch::new(),
        }
    }
}
