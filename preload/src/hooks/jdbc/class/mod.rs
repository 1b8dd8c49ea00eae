//! Puts calls of the hooks into a Java class file. Pure functions.
//!
//! A method keeps its name, locals and lines, so stack traces and reflection show nothing new.

mod bytecode;
mod frames;
mod hooks;
mod pool;

use hooks::References;
pub use hooks::{HOOK_CLASS, NATIVES, hook_class};
use pool::Pool;

const STATIC: u16 = 0x0008;
const BRIDGE: u16 = 0x0040;

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn u16(&mut self) -> Option<u16> {
        self.bytes(2)?
            .first_chunk()
            .copied()
            .map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.bytes(4)?
            .first_chunk()
            .copied()
            .map(u32::from_be_bytes)
    }

    /// Each with the constant that names it.
    fn attributes(&mut self) -> Option<Vec<(u16, &'a [u8])>> {
        (0..self.u16()?)
            .map(|_| {
                Some((
                    self.u16()?,
                    self.u32().and_then(|len| self.bytes(len as usize))?,
                ))
            })
            .collect()
    }
}

trait Writer {
    fn u16(&mut self, value: u16);

    fn attributes(&mut self, attributes: &[(u16, impl AsRef<[u8]>)]);
}

impl Writer for Vec<u8> {
    fn u16(&mut self, value: u16) {
        self.extend(value.to_be_bytes());
    }

    fn attributes(&mut self, attributes: &[(u16, impl AsRef<[u8]>)]) {
        self.u16(attributes.len() as u16);
        for (name, content) in attributes {
            self.u16(*name);
            self.extend((content.as_ref().len() as u32).to_be_bytes());
            self.extend(content.as_ref());
        }
    }
}

pub struct Method<'a> {
    pub name: &'a str,
    /// Their descriptors, such as `I` and `Ljava/lang/String;`.
    pub parameters: Vec<&'a str>,
    pub result: &'a str,
    pub is_static: bool,
}

impl<'a> Method<'a> {
    pub fn new(name: &'a str, descriptor: &'a str, is_static: bool) -> Option<Self> {
        let (mut rest, result) = descriptor.strip_prefix('(')?.split_once(')')?;
        let mut parameters = Vec::new();
        while !rest.is_empty() {
            let dimensions = rest.find(|letter| letter != '[')?;
            let last = match rest[dimensions..].starts_with('L') {
                true => rest.find(';')?,
                false => dimensions,
            };
            let parameter;
            (parameter, rest) = rest.split_at_checked(last + 1)?;
            parameters.push(parameter);
        }
        Some(Self {
            name,
            parameters,
            result,
            is_static,
        })
    }
}

/// The class with a hook around each method for which `choose` gives a number; an empty vector if there is
/// no such method. `None` if the file is malformed, or a method would outgrow the format.
pub fn rewrite(file: &[u8], choose: impl Fn(&Method) -> Option<u16>) -> Option<Vec<u8>> {
    let mut reader = Reader(file);
    let heading = reader.bytes(8)?;
    let mut pool = Pool::read(&mut reader)?;
    let references = References::add(&mut pool)?;

    let before_methods = reader.0;
    reader.bytes(6)?;
    reader
        .u16()
        .and_then(|interfaces| reader.bytes(2 * usize::from(interfaces)))?;
    for _ in 0..reader.u16()? {
        reader.bytes(6).and_then(|_| reader.attributes())?;
    }
    let method_count = reader.u16()?;
    let mut body = before_methods[..before_methods.len() - reader.0.len()].to_vec();

    let mut has_changed = false;
    for _ in 0..method_count {
        let [flags, name, descriptor] = [reader.u16()?, reader.u16()?, reader.u16()?];
        let method = (pool.text(name).zip(pool.text(descriptor)))
            .and_then(|(name, descriptor)| Method::new(name, descriptor, flags & STATIC != 0))
            .filter(|_| flags & BRIDGE == 0);
        let hooked = method.and_then(|method| Some((choose(&method)?, method)));
        let mut attributes = Vec::new();
        for (name, content) in reader.attributes()? {
            let content = match hooked.as_ref().filter(|_| pool.text(name) == Some("Code")) {
                Some((hook, method)) => {
                    has_changed = true;
                    let calls = references.calls(method, *hook)?;
                    bytecode::surround(content, &calls, &pool)?
                }
                None => content.to_vec(),
            };
            attributes.push((name, content));
        }
        [flags, name, descriptor]
            .into_iter()
            .for_each(|number| body.u16(number));
        body.attributes(&attributes);
    }
    Some(match has_changed {
        true => [heading, &pool.to_bytes(), &body, reader.0].concat(),
        false => Vec::new(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_descriptor_is_split_into_its_types() {
        let method = Method::new("f", "(I[[BLjava/lang/String;[La;J)[I", false).unwrap();
        assert_eq!(
            method.parameters,
            ["I", "[[B", "Ljava/lang/String;", "[La;", "J"]
        );
        assert_eq!(method.result, "[I");
        assert!(Method::new("f", "(La)V", false).is_none());
    }

    #[test]
    fn a_cut_file_is_refused_and_one_without_code_is_left() {
        let file = hook_class().unwrap();
        assert_eq!(rewrite(&file, |_| Some(0)), Some(Vec::new()));
        for len in 0..file.len() - 2 {
            assert_eq!(rewrite(&file[..len], |_| Some(0)), None, "{len}");
        }
    }
}
