//! Tells a spec's own punctuation from that inside brackets: `Map<int, char>::size`, `g_{a,b}`.

/// The characters of a text that stand outside all brackets. Opening brackets count as outside.
pub struct Outside {
    pub characters: Vec<(usize, char)>,
    /// The closing bracket that the text still owes at its end.
    pub missing: Option<char>,
}

pub fn outside(text: &str) -> Outside {
    let mut characters = Vec::new();
    let mut owed = Vec::new();
    for (at, character) in text.char_indices() {
        let before = &text[..at];
        if owed.is_empty() {
            characters.push((at, character));
        }
        match character {
            '>' if before.ends_with('-') => {}
            _ if owed.last() == Some(&character) => _ = owed.pop(),
            // Brackets inside a glob's character class are plain characters.
            _ if owed.last() == Some(&']') => {}
            '<' if before.ends_with("operator") || before.ends_with("operator<") => {}
            '<' => owed.push('>'),
            '(' => owed.push(')'),
            '{' => owed.push('}'),
            '[' => owed.push(']'),
            _ => {}
        }
    }
    let missing = owed.pop();
    Outside {
        characters,
        missing,
    }
}

/// Splits at the characters outside brackets for which `is_separator(position, character)` holds.
pub fn split(text: &str, is_separator: impl Fn(usize, char) -> bool) -> Vec<&str> {
    let mut parts = Vec::new();
    let mut start = 0;
    for (at, character) in outside(text).characters {
        if is_separator(at, character) {
            parts.push(&text[start..at]);
            start = at + character.len_utf8();
        }
    }
    parts.push(&text[start..]);
    parts
}

/// The non-empty items of a list with commas or line breaks, without blanks and quotes around them.
pub fn list_items(text: &str) -> impl Iterator<Item = &str> {
    text.lines()
        .flat_map(|line| split(line, |_, character| character == ','))
        .map(|item| item.trim_matches(|c: char| c.is_whitespace() || c == '"' || c == '\''))
        .filter(|item| !item.is_empty())
}
