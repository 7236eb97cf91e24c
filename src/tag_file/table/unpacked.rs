//! A small xlsx file cannot unpack to more than the memory holds. The workbook reader has no limits
//! of its own, so each part is first measured as a stream.

use std::io::{Cursor, Read};

const MAX_PARTS: usize = 10_000;
const MAX_UNPACKED_BYTES: u64 = 512 << 20;
/// The reader holds each XML tag, text and cell whole.
const MAX_PIECE_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Zip(#[from] zip::result::ZipError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("it has more than {MAX_PARTS} parts")]
    TooManyParts,
    #[error("it unpacks to more than {} MiB", MAX_UNPACKED_BYTES >> 20)]
    TooLarge,
    #[error("its {0} are too many or too large; copy the tags into a new workbook, or save as CSV")]
    PartTooLarge(&'static str),
    #[error("a cell is too long, or is nested too deeply")]
    PieceTooLarge,
}

/// What one part may hold.
struct Limits {
    content: &'static str,
    bytes: u64,
    elements: usize,
    is_xml: bool,
}

impl Limits {
    /// Only sheets are read as a stream; the reader keeps the texts and the styles in memory.
    fn of(name: &str) -> Self {
        let name = name.to_lowercase();
        let ends_with = |ends: &[&str]| ends.iter().any(|end| name.ends_with(end));
        let xml = |content, bytes, elements| Self { content, bytes, elements, is_xml: true };
        if ends_with(&["sharedstrings.xml"]) {
            xml("texts", 64 << 20, 3_000_000)
        } else if ends_with(&["styles.xml", "theme1.xml", "workbook.xml", ".rels"]) {
            xml("styles and names", 16 << 20, 200_000)
        } else if ends_with(&[".xml"]) {
            xml("sheets", MAX_UNPACKED_BYTES, usize::MAX)
        } else {
            Self {
                content: "pictures and attachments",
                bytes: 64 << 20,
                elements: 0,
                is_xml: false,
            }
        }
    }
}

pub fn check(bytes: &[u8]) -> Result<(), Refusal> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes))?;
    if archive.len() > MAX_PARTS {
        return Err(Refusal::TooManyParts);
    }
    // The stated sizes give a quick answer, but may be false.
    if archive.decompressed_size().is_some_and(|size| size > MAX_UNPACKED_BYTES.into()) {
        return Err(Refusal::TooLarge);
    }
    let mut total = 0;
    let mut buffer = vec![0; 64 << 10];
    for index in 0..archive.len() {
        let mut part = archive.by_index(index)?;
        let limits = Limits::of(&String::from_utf8_lossy(part.name_raw()));
        let mut gauge = XmlGauge::default();
        let mut size = 0;
        while let len @ 1.. = part.read(&mut buffer)? {
            size += len as u64;
            if limits.is_xml {
                gauge.measure(&buffer[..len])?;
            }
            if total + size > MAX_UNPACKED_BYTES {
                return Err(Refusal::TooLarge);
            }
            if size.max(part.size()) > limits.bytes || gauge.elements > limits.elements {
                return Err(Refusal::PartTooLarge(limits.content));
            }
        }
        total += size;
    }
    Ok(())
}

#[derive(Clone, Copy, Default)]
enum Within {
    #[default]
    Text,
    /// Just after `<`.
    Opening,
    /// Just after `<!`.
    Declaration,
    /// `name` holds the last bytes of the name that follow any prefix.
    Name {
        name: u32,
    },
    Attributes {
        is_cell: bool,
        quote: Option<u8>,
    },
    EndTag,
    /// A comment or the like, which ends with `>` after `count` times `mark`.
    Special {
        mark: u8,
        count: usize,
        seen: usize,
    },
}

/// Follows XML just far enough to count its elements and to measure its pieces.
#[derive(Default)]
struct XmlGauge {
    within: Within,
    previous: u8,
    elements: usize,
    depth: usize,
    /// The depth of the open cell or shared text, which is one piece with all that it contains.
    cell_depth: Option<usize>,
    piece_bytes: usize,
}

impl XmlGauge {
    fn measure(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        for &byte in bytes {
            self.piece_bytes += 1;
            self.within = self.step(byte);
            self.previous = byte;
        }
        let is_too_large = self.piece_bytes > MAX_PIECE_BYTES || self.depth > MAX_DEPTH;
        if is_too_large { Err(Refusal::PieceTooLarge) } else { Ok(()) }
    }

    fn step(&mut self, byte: u8) -> Within {
        const CELL: u32 = b'c' as u32;
        const SHARED_TEXT: u32 = u16::from_be_bytes(*b"si") as u32;
        let special = |mark, count| Within::Special { mark, count, seen: 0 };
        match (self.within, byte) {
            (Within::Text, b'<') => Within::Opening,
            (Within::Opening, b'/') => Within::EndTag,
            (Within::Opening, b'!') => Within::Declaration,
            (Within::Opening, b'?') => special(b'?', 1),
            (Within::Opening, _) => Within::Name { name: byte as u32 },
            (Within::Declaration, b'-') => special(b'-', 2),
            (Within::Declaration, _) => special(b']', 2),
            (Within::Name { .. }, b':') => Within::Name { name: 0 },
            (Within::Name { name }, b'>') => self.open(matches!(name, CELL | SHARED_TEXT)),
            (Within::Name { name }, ..=b' ' | b'/') => {
                Within::Attributes { is_cell: matches!(name, CELL | SHARED_TEXT), quote: None }
            }
            (Within::Name { name }, _) => Within::Name { name: name << 8 | byte as u32 },
            (Within::Attributes { is_cell, quote: None }, b'>') => self.open(is_cell),
            (Within::Attributes { is_cell, quote: None }, b'"' | b'\'') => {
                Within::Attributes { is_cell, quote: Some(byte) }
            }
            (Within::Attributes { is_cell, quote: Some(quote) }, _) if byte == quote => {
                Within::Attributes { is_cell, quote: None }
            }
            (Within::EndTag, b'>') => self.close(),
            (Within::Special { count, seen, .. }, b'>') if seen >= count => self.end_piece(),
            (Within::Special { mark, count, seen }, _) => {
                Within::Special { mark, count, seen: if byte == mark { seen + 1 } else { 0 } }
            }
            (unchanged, _) => unchanged,
        }
    }

    fn open(&mut self, is_cell: bool) -> Within {
        self.elements += 1;
        if self.previous != b'/' {
            self.depth += 1;
            if is_cell && self.cell_depth.is_none() {
                self.cell_depth = Some(self.depth);
            }
        }
        self.end_piece()
    }

    fn close(&mut self) -> Within {
        if self.cell_depth == Some(self.depth) {
            self.cell_depth = None;
        }
        self.depth = self.depth.saturating_sub(1);
        self.end_piece()
    }

    fn end_piece(&mut self) -> Within {
        if self.cell_depth.is_none() {
            self.piece_bytes = 0;
        }
        Within::Text
    }
}
