//! The class of the hooks, and the bytecode that calls them.

use std::ffi::CStr;

use super::pool::Pool;
use super::{Method, Writer};

/// Every class loader finds a class of this package, also under OSGi and in named modules.
pub const HOOK_CLASS: &CStr = c"java/lang/MemwatchJdbc";

/// Names and descriptors. `enter` gets the receiver, the first two objects, the last whole number and
/// the last fraction among the arguments, the first `int`, and the hook's number.
pub const NATIVES: [(&CStr, &CStr); 5] = [
    (
        c"enter",
        c"(Ljava/lang/Object;Ljava/lang/Object;Ljava/lang/Object;JDII)V",
    ),
    (c"leave", c"(Ljava/lang/Object;)V"),
    (c"leave", c"(J)V"),
    (c"leave", c"(D)V"),
    (c"fail", c"(Ljava/lang/Throwable;)V"),
];

const ACONST_NULL: u8 = 0x01;
const ICONST_0: u8 = 0x03;
const LCONST_0: u8 = 0x09;
const DCONST_0: u8 = 0x0e;
const SIPUSH: u8 = 0x11;
const ILOAD: u8 = 0x15;
const LLOAD: u8 = 0x16;
const FLOAD: u8 = 0x17;
const DLOAD: u8 = 0x18;
const ALOAD: u8 = 0x19;
const DUP: u8 = 0x59;
const DUP2: u8 = 0x5c;
const I2L: u8 = 0x85;
const F2D: u8 = 0x8d;
const INVOKESTATIC: u8 = 0xb8;
const ATHROW: u8 = 0xbf;

/// The class file of a class that has only the [`NATIVES`].
pub fn hook_class() -> Option<Vec<u8>> {
    const JAVA_8: [u8; 8] = [0xca, 0xfe, 0xba, 0xbe, 0, 0, 0, 52];
    const PUBLIC_FINAL: u16 = 0x0031;
    const PUBLIC_STATIC_NATIVE: u16 = 0x0109;
    let mut pool = Pool::empty();
    let (this, parent) = (
        pool.add_class(HOOK_CLASS.to_str().ok()?)?,
        pool.add_class("java/lang/Object")?,
    );
    let mut numbers = vec![PUBLIC_FINAL, this, parent, 0, 0, NATIVES.len() as u16];
    for (name, descriptor) in NATIVES {
        let [name, descriptor] = [name, descriptor].map(|text| pool.add_text(text.to_str().ok()?));
        numbers.extend([PUBLIC_STATIC_NATIVE, name?, descriptor?, 0]);
    }
    let mut file = [&JAVA_8[..], &pool.to_bytes()].concat();
    numbers
        .into_iter()
        .chain([0])
        .for_each(|number| file.u16(number));
    Some(file)
}

/// The constants that a rewritten class needs.
pub struct References {
    natives: Vec<u16>,
    throwable: u16,
    frames_name: u16,
}

/// What goes around one method's code. None of it branches.
pub struct Calls {
    pub entry: Vec<u8>,
    /// Before each return. It leaves the result on the stack.
    pub exit: Vec<u8>,
    /// Catches everything, and throws it again.
    pub handler: Vec<u8>,
    pub throwable: u16,
    pub frames_name: u16,
}

impl Calls {
    /// What `entry` puts on the stack, which is more than the others add to it.
    pub const STACK: u16 = 9;
}

impl References {
    pub fn add(pool: &mut Pool) -> Option<Self> {
        let class = pool.add_class(HOOK_CLASS.to_str().ok()?)?;
        let natives = NATIVES.iter().map(|(name, descriptor)| {
            pool.add_method(class, name.to_str().ok()?, descriptor.to_str().ok()?)
        });
        Some(Self {
            natives: natives.collect::<Option<_>>()?,
            throwable: pool.add_class("java/lang/Throwable")?,
            frames_name: pool.add_text("StackMapTable")?,
        })
    }

    fn invoke(&self, before: &[u8], native: usize) -> Vec<u8> {
        [before, &[INVOKESTATIC], &self.natives[native].to_be_bytes()].concat()
    }

    pub fn calls(&self, method: &Method, hook: u16) -> Option<Calls> {
        let mut objects = Vec::new();
        let (mut whole, mut fraction, mut first_int) = (vec![LCONST_0], vec![DCONST_0], None);
        let mut slot = u8::from(!method.is_static);
        for parameter in &method.parameters {
            match *parameter {
                "J" => whole = vec![LLOAD, slot],
                "D" => fraction = vec![DLOAD, slot],
                "F" => fraction = vec![FLOAD, slot, F2D],
                "I" | "Z" | "B" | "S" | "C" => {
                    whole = vec![ILOAD, slot, I2L];
                    first_int.get_or_insert(vec![ILOAD, slot]);
                }
                _ => objects.push(vec![ALOAD, slot]),
            }
            slot = slot.checked_add(if matches!(*parameter, "J" | "D") {
                2
            } else {
                1
            })?;
        }
        objects.resize(2, vec![ACONST_NULL]);
        let receiver = if method.is_static {
            vec![ACONST_NULL]
        } else {
            vec![ALOAD, 0]
        };
        let first_int = first_int.unwrap_or(vec![ICONST_0]);
        let number = [&[SIPUSH], &hook.to_be_bytes()[..]].concat();
        let arguments = [
            receiver,
            objects.concat(),
            whole,
            fraction,
            first_int,
            number,
        ];
        Some(Calls {
            entry: self.invoke(&arguments.concat(), 0),
            exit: match method.result {
                "V" => self.invoke(&[ACONST_NULL], 1),
                "I" | "Z" | "B" | "S" | "C" => self.invoke(&[DUP, I2L], 2),
                "J" => self.invoke(&[DUP2], 2),
                "F" => self.invoke(&[DUP, F2D], 3),
                "D" => self.invoke(&[DUP2], 3),
                _ => self.invoke(&[DUP], 1),
            },
            handler: [self.invoke(&[DUP], 4), vec![ATHROW]].concat(),
            throwable: self.throwable,
            frames_name: self.frames_name,
        })
    }
}
