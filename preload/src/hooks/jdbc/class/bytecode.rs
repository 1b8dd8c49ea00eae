//! Inserts code into a method, and moves all that names an offset in it.

use std::ops::RangeInclusive;

use super::hooks::Calls;
use super::pool::Pool;
use super::{Reader, Writer, frames};

const TABLE_SWITCH: u8 = 0xaa;
const LOOKUP_SWITCH: u8 = 0xab;
const RETURNS: RangeInclusive<u8> = 0xac..=0xb1;
const WIDE: u8 = 0xc4;
const IINC: u8 = 0x84;

/// A switch's operands start at a multiple of four.
fn operands_at(switch: usize) -> usize {
    (switch + 1).next_multiple_of(4)
}

fn words(bytes: &[u8]) -> impl Iterator<Item = i32> {
    bytes.as_chunks().0.iter().copied().map(i32::from_be_bytes)
}

/// Where the instruction at `at` ends.
fn end_of(code: &[u8], at: usize) -> Option<usize> {
    let count = |word| usize::try_from(words(code.get(operands_at(at)..)?).nth(word)?).ok();
    let len = match code[at] {
        TABLE_SWITCH => {
            let mut bounds = words(code.get(operands_at(at) + 4..)?);
            let (low, high) = (bounds.next()?, bounds.next()?);
            return Some(operands_at(at) + 16 + 4 * usize::try_from(high.checked_sub(low)?).ok()?);
        }
        LOOKUP_SWITCH => return Some(operands_at(at) + 8 + 8 * count(1)?),
        WIDE if *code.get(at + 1)? == IINC => 6,
        0xb9 | 0xba | 0xc8 | 0xc9 => 5,
        WIDE | 0xc5 => 4,
        0x11 | 0x13 | 0x14 | IINC | 0x99..=0xa8 | 0xb2..=0xb8 | 0xbb | 0xbd => 3,
        0xc0 | 0xc1 | 0xc6 | 0xc7 => 3,
        0x10 | 0x12 | 0x15..=0x19 | 0x36..=0x3a | 0xa9 | 0xbc => 2,
        ..=0xc3 => 1,
        _ => return None,
    };
    Some(at + len)
}

/// The new offset of each instruction, and of the end. That of a return is where its hook starts.
pub struct Moves(Vec<Option<usize>>);

impl Moves {
    fn plan(code: &[u8], calls: &Calls) -> Option<Self> {
        let (mut moves, mut old, mut new) = (vec![None; code.len() + 1], 0, calls.entry.len());
        while old < code.len() {
            let end = end_of(code, old)?;
            moves[old] = Some(new);
            new = match code[old] {
                TABLE_SWITCH | LOOKUP_SWITCH => operands_at(new) + end - operands_at(old),
                opcode if RETURNS.contains(&opcode) => new + calls.exit.len() + 1,
                _ => new + end - old,
            };
            old = end;
        }
        *moves.get_mut(old)? = Some(new);
        u16::try_from(new + calls.handler.len()).ok()?;
        Some(Self(moves))
    }

    pub fn of(&self, old: usize) -> Option<u16> {
        (*self.0.get(old)?).map(|new| new as u16)
    }

    fn branch(&self, from: usize, distance: i32) -> Option<i32> {
        let target = self.of(from.checked_add_signed(distance as isize)?)?;
        Some(i32::from(target) - i32::from(self.of(from)?))
    }
}

fn moved_code(code: &[u8], calls: &Calls, moves: &Moves) -> Option<Vec<u8>> {
    let (mut new, mut at) = (calls.entry.clone(), 0);
    while at < code.len() {
        let (opcode, end) = (code[at], end_of(code, at)?);
        if RETURNS.contains(&opcode) {
            new.extend(&calls.exit);
        }
        new.push(opcode);
        let operands = &code[at + 1..end];
        match opcode {
            0x99..=0xa8 | 0xc6 | 0xc7 => {
                let distance = i16::from_be_bytes(*operands.first_chunk()?);
                new.extend(
                    i16::try_from(moves.branch(at, distance.into())?)
                        .ok()?
                        .to_be_bytes(),
                );
            }
            0xc8 | 0xc9 => new.extend(moves.branch(at, words(operands).next()?)?.to_be_bytes()),
            TABLE_SWITCH | LOOKUP_SWITCH => {
                new.resize(new.len().next_multiple_of(4), 0);
                for (index, word) in words(&code[operands_at(at)..end]).enumerate() {
                    let is_branch =
                        index == 0 || index > 2 && (opcode == TABLE_SWITCH || index % 2 == 1);
                    new.extend(
                        if is_branch {
                            moves.branch(at, word)?
                        } else {
                            word
                        }
                        .to_be_bytes(),
                    );
                }
            }
            _ => new.extend(operands),
        }
        at = end;
    }
    new.extend(&calls.handler);
    Some(new)
}

/// A counted table whose rows have `N` numbers.
fn moved_rows<const N: usize>(
    reader: &mut Reader,
    change: impl Fn([u16; N]) -> Option<[u16; N]>,
) -> Option<Vec<[u16; N]>> {
    (0..reader.u16()?)
        .map(|_| {
            let mut row = [0; N];
            for number in &mut row {
                *number = reader.u16()?;
            }
            change(row)
        })
        .collect()
}

fn table<const N: usize>(rows: &[[u16; N]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    bytes.u16(rows.len() as u16);
    rows.as_flattened()
        .iter()
        .for_each(|&number| bytes.u16(number));
    bytes
}

/// The content of a `Code` attribute, with the calls around its code.
pub fn surround(attribute: &[u8], calls: &Calls, pool: &Pool) -> Option<Vec<u8>> {
    let reader = &mut Reader(attribute);
    let (stack, locals) = (reader.u16()?, reader.u16()?);
    let code = reader.u32().and_then(|len| reader.bytes(len as usize))?;
    let moves = Moves::plan(code, calls)?;
    let to = |old: u16| moves.of(old.into());
    let handler = moves.of(code.len())?;

    let mut catches = moved_rows(reader, |[start, end, target, class]| {
        Some([to(start)?, to(end)?, to(target)?, class])
    })?;
    // The first that fits is taken, so the method's own come before ours.
    catches.push([to(0)?, handler, handler, 0]);

    let (mut attributes, mut old_frames) = (Vec::new(), &[0, 0][..]);
    for (name, content) in reader.attributes()? {
        let rows = &mut Reader(content);
        let content = match pool.text(name) {
            Some("LineNumberTable") => {
                table(&moved_rows(rows, |[start, line]| Some([to(start)?, line]))?)
            }
            Some("LocalVariableTable" | "LocalVariableTypeTable") => {
                table(&moved_rows(rows, |[start, len, name, kind, slot]| {
                    let (start, end) = (to(start)?, to(start.checked_add(len)?)?);
                    Some([start, end - start, name, kind, slot])
                })?)
            }
            Some("StackMapTable") => {
                old_frames = content;
                continue;
            }
            // The JVM reads no other, and they may hold offsets.
            _ => continue,
        };
        attributes.push((name, content));
    }
    attributes.push((
        calls.frames_name,
        frames::moved(old_frames, &moves, handler, calls.throwable)?,
    ));

    let (code, mut new) = (moved_code(code, calls, &moves)?, Vec::new());
    new.u16(stack.checked_add(Calls::STACK)?);
    new.u16(locals);
    new.extend((code.len() as u32).to_be_bytes());
    new.extend(code);
    new.extend(table(&catches));
    new.attributes(&attributes);
    Some(new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn branches_and_switches_still_reach_their_instructions() {
        let calls = Calls {
            entry: vec![0],
            exit: vec![0, 0],
            handler: vec![0xbf],
            throwable: 0,
            frames_name: 0,
        };
        // 0: iload_1; 1: lookupswitch, default 20, 7 to 21; 20: return; 21: goto 0
        let code = [
            0x1b, 0xab, 0, 0, 0, 0, 0, 19, 0, 0, 0, 1, 0, 0, 0, 7, 0, 0, 0, 20, 0xb1, 0xa7, 0xff,
            0xeb,
        ];
        let moved = moved_code(&code, &calls, &Moves::plan(&code, &calls).unwrap());
        // 1: iload_1; 2: lookupswitch, default 20, 7 to 23; 20: the hook, return; 23: goto 1
        let expected = [
            0, 0x1b, 0xab, 0, 0, 0, 0, 18, 0, 0, 0, 1, 0, 0, 0, 7, 0, 0, 0, 21, 0, 0, 0xb1, 0xa7,
            0xff, 0xea, 0xbf,
        ];
        assert_eq!(moved.unwrap(), expected);
    }
}
