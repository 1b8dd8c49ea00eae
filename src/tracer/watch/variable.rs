//! One watched global of a traced program: what the log has been told of it, and its records.

use std::ops::Range;

use crate::checksum::{self, WORD};
use crate::go::Memory;
use crate::ring::record::{Body, NO_STACK, StackKey, VariableKey, WatchKind, WatchStart};
use crate::ring::write_record::{DeltaHeader, Via, WriteHeader};
use crate::run::now_ns;
use crate::tracer::process::Image;
use crate::tracer::recorder::Recorder;
use crate::tracer::thread::Thread;

pub struct Cause {
    /// The thread and the instruction, unless the change was found by comparison.
    pub writer: Option<(Thread, u64)>,
    pub stack: StackKey,
    pub ts_ns: u64,
}

#[derive(Clone)]
pub struct Variable {
    key: VariableKey,
    uuid: [u8; 16],
    pub name: String,
    pub range: Range<usize>,
    shadow: Vec<u8>,
    logged: u64,
    skipped: u64,
}

fn new_uuid() -> [u8; 16] {
    let mut id = u128::from(now_ns()).to_le_bytes();
    // SAFETY: the kernel fills at most the array.
    unsafe { libc::getrandom(id.as_mut_ptr().cast(), id.len(), 0) };
    (id[6], id[8]) = (id[6] & 0x0f | 0x40, id[8] & 0x3f | 0x80);
    id
}

fn read(range: &Range<usize>, image: &Image) -> Option<Vec<u8>> {
    (image.space.as_ref()?).vector(range.start as u64, range.len() as u64)
}

impl Variable {
    pub fn new(index: usize, name: String, range: Range<usize>, image: &Image) -> Option<Self> {
        Some(Self {
            key: index as VariableKey,
            uuid: new_uuid(),
            name,
            shadow: read(&range, image)?,
            range,
            logged: 0,
            skipped: 0,
        })
    }

    pub fn for_child(&self, image: &Image) -> Option<Self> {
        Some(Self {
            shadow: self.read(image)?,
            logged: 0,
            skipped: 0,
            ..self.clone()
        })
    }

    /// As the log has them.
    pub fn bytes(&self) -> &[u8] {
        &self.shadow
    }

    pub fn read(&self, image: &Image) -> Option<Vec<u8>> {
        read(&self.range, image)
    }

    pub fn announce(&self, inherited: bool, recorder: &mut Recorder) {
        let options = &recorder.setting.options;
        let start = Body::WatchStart(WatchStart {
            key: self.key,
            uuid: self.uuid,
            name: self.name.clone(),
            kind: WatchKind::Global,
            address: self.range.start as u64,
            size: self.range.len() as u64,
            checksum: checksum::of(&self.shadow),
            stack: NO_STACK,
            inherited,
            track_threads: options.track_threads,
            mutation_depth: options.mutation_depth,
            output_dir: None,
        });
        if self.shadow.iter().any(|&byte| byte != 0) {
            let bytes = self.shadow.clone();
            recorder.emit(recorder.process, Body::SnapshotPart { offset: 0, bytes });
        }
        recorder.emit(recorder.process, start);
    }

    /// Counts a write, and says whether it is one to log.
    fn admits_write(&mut self, recorder: &mut Recorder) -> bool {
        let options = &recorder.setting.options;
        let is_admitted = (self.logged + self.skipped).is_multiple_of(options.sample)
            && options.max_events.is_none_or(|most| self.logged < most);
        if is_admitted {
            self.logged += 1;
        } else {
            self.skipped += 1;
            recorder
                .open()
                .into_iter()
                .for_each(|ring| ring.count_skipped(1));
        }
        is_admitted
    }

    /// `new` is the whole variable, of which the bytes at `stored` were stored.
    pub fn log(
        &mut self,
        stored: Range<usize>,
        new: &[u8],
        cause: &Cause,
        recorder: &mut Recorder,
    ) {
        let old = std::mem::replace(&mut self.shadow, new.to_vec());
        if !self.admits_write(recorder) {
            return;
        }
        let kept = match recorder.setting.options.mutation_depth as usize {
            0 => stored.len(),
            depth => stored.len().min(depth),
        };
        let lead = stored.start % WORD;
        // Past a cut, the rest of the word would give away bytes that are not to be kept.
        let end = match kept == stored.len() {
            true => stored.end.next_multiple_of(WORD).min(new.len()),
            false => stored.start + kept,
        };
        let carried = stored.start - lead..end;
        let delta = DeltaHeader {
            offset: stored.start as i64,
            len: stored.len() as u16,
            kept: kept as u16,
            lead: lead as u16,
            carried: carried.len() as u16,
        };
        let (Thread(tid), ip) = cause.writer.unwrap_or((Thread(0), 0));
        let header = WriteHeader {
            via: cause.writer.map_or(Via::Diff, |_| Via::Instruction),
            anomaly: None,
            truncated: kept < stored.len(),
            tid: tid as u32,
            variable: self.key,
            stack: cause.stack,
            ts_ns: cause.ts_ns,
            ip,
            fault_addr: (self.range.start + stored.start) as u64,
            pre_checksum: checksum::of(&old),
            post_checksum: checksum::of(new),
        };
        recorder.push(&[
            &header.encode(),
            &delta.encode(),
            &old[carried.clone()],
            &new[carried],
        ]);
    }

    pub fn log_difference(&mut self, actual: &[u8], recorder: &mut Recorder) {
        if let Some(changed) = changed(&self.shadow, actual) {
            let cause = Cause {
                writer: None,
                stack: NO_STACK,
                ts_ns: now_ns(),
            };
            self.log(changed, actual, &cause, recorder);
        }
    }

    /// If the memory has gone, the collector ends the watch without a checksum.
    pub fn end(mut self, image: &Image, recorder: &mut Recorder) {
        if let Some(actual) = self.read(image) {
            self.log_difference(&actual, recorder);
            let end = Body::WatchEnd {
                key: self.key,
                writes: self.logged,
                skipped: self.skipped,
                checksum: checksum::of(&actual),
            };
            recorder.emit(recorder.process, end);
        }
    }
}

/// From the first byte that differs to the last.
pub fn changed(old: &[u8], new: &[u8]) -> Option<Range<usize>> {
    let differs = |&at: &usize| old[at] != new[at];
    Some((0..old.len()).find(differs)?..(0..old.len()).rfind(differs)? + 1)
}
