//! A method's `StackMapTable`: the types that the verifier is told to expect at each branch target.

use super::bytecode::Moves;
use super::{Reader, Writer};

/// The kinds of frame that state their distance from the one before in two bytes.
const ONE_ON_STACK: u8 = 247;
const SAME: u8 = 251;
const FULL: u8 = 255;

const OBJECT: u8 = 7;
/// The result of a `new`, which it names by its offset.
const UNINITIALISED: u8 = 8;

fn copy_types(count: u16, reader: &mut Reader, moves: &Moves, table: &mut Vec<u8>) -> Option<()> {
    for _ in 0..count {
        let kind = reader.u8()?;
        table.push(kind);
        match kind {
            OBJECT => table.u16(reader.u16()?),
            UNINITIALISED => table.u16(moves.of(reader.u16()?.into())?),
            _ => {}
        }
    }
    Some(())
}

/// With one more frame, for the handler: it uses no local, so it fits wherever the throw came from.
pub fn moved(old: &[u8], moves: &Moves, handler: u16, throwable: u16) -> Option<Vec<u8>> {
    let (reader, mut table) = (&mut Reader(old), Vec::new());
    let count = reader.u16()?;
    table.u16(count.checked_add(1)?);
    // The least offsets that the next frame can have.
    let (mut old_least, mut new_least) = (0, 0);
    for _ in 0..count {
        let (kind, distance) = match reader.u8()? {
            short @ 0..64 => (SAME, short.into()),
            short @ 64..128 => (ONE_ON_STACK, (short - 64).into()),
            kind @ ONE_ON_STACK.. => (kind, reader.u16()?),
            _ => return None,
        };
        let old_offset = old_least + usize::from(distance);
        let offset = moves.of(old_offset)?;
        table.push(kind);
        table.u16(offset.checked_sub(new_least)?);
        (old_least, new_least) = (old_offset + 1, offset.checked_add(1)?);
        match kind {
            ONE_ON_STACK => copy_types(1, reader, moves, &mut table)?,
            FULL => {
                for _locals_then_stack in 0..2 {
                    let count = reader.u16()?;
                    table.u16(count);
                    copy_types(count, reader, moves, &mut table)?;
                }
            }
            _ => copy_types(kind.saturating_sub(SAME).into(), reader, moves, &mut table)?,
        }
    }
    table.push(FULL);
    [handler.checked_sub(new_least)?, 0, 1]
        .into_iter()
        .for_each(|number| table.u16(number));
    table.push(OBJECT);
    table.u16(throwable);
    Some(table)
}
