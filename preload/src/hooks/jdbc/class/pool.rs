//! A class file's constants. New ones go at the end, so that no number changes.

use super::{Reader, Writer};

const TEXT: u8 = 1;
const CLASS: u8 = 7;
const METHOD: u8 = 10;
const NAME_AND_TYPE: u8 = 12;

pub struct Pool<'a> {
    bytes: Vec<u8>,
    /// One for each number, from zero. Only the file's own texts are known.
    texts: Vec<Option<&'a str>>,
}

impl<'a> Pool<'a> {
    pub fn empty() -> Self {
        Self {
            bytes: Vec::new(),
            texts: vec![None],
        }
    }

    pub(super) fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let (count, start, mut pool) = (reader.u16()?, reader.0, Self::empty());
        while pool.texts.len() < count.into() {
            let kind = reader.u8()?;
            let len = match kind {
                TEXT => reader.u16()?.into(),
                7 | 8 | 16 | 19 | 20 => 2,
                15 => 3,
                3 | 4 | 9..=12 | 17 | 18 => 4,
                5 | 6 => 8,
                _ => return None,
            };
            let content = reader.bytes(len)?;
            pool.texts
                .push(str::from_utf8(content).ok().filter(|_| kind == TEXT));
            // A long or a double takes two numbers.
            pool.texts.extend(matches!(kind, 5 | 6).then_some(None));
        }
        pool.bytes = start[..start.len() - reader.0.len()].to_vec();
        Some(pool)
    }

    pub fn text(&self, number: u16) -> Option<&'a str> {
        *self.texts.get(usize::from(number))?
    }

    fn add(&mut self, kind: u8, numbers: &[u16], text: &str) -> Option<u16> {
        self.bytes.push(kind);
        numbers.iter().for_each(|&number| self.bytes.u16(number));
        self.bytes.extend(text.as_bytes());
        self.texts.push(None);
        Some(u16::try_from(self.texts.len()).ok()? - 1)
    }

    pub fn add_text(&mut self, text: &str) -> Option<u16> {
        self.add(TEXT, &[text.len() as u16], text)
    }

    pub fn add_class(&mut self, name: &str) -> Option<u16> {
        let name = self.add_text(name)?;
        self.add(CLASS, &[name], "")
    }

    pub fn add_method(&mut self, class: u16, name: &str, descriptor: &str) -> Option<u16> {
        let both = [self.add_text(name)?, self.add_text(descriptor)?];
        let both = self.add(NAME_AND_TYPE, &both, "")?;
        self.add(METHOD, &[class, both], "")
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&(self.texts.len() as u16).to_be_bytes(), &self.bytes[..]].concat()
    }
}
