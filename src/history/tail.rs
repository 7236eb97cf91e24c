//! `history.tail`: what is newer than the last redb commit. The smallest commit writes eleven pages, and an entry here one.
//!
//! Each entry's checksum also covers the commit that it follows. So after a commit the file is simply written over
//! from its start, which spares the file system's own journal too.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::codec::{self, Cursor};

pub const FILE_NAME: &str = "history.tail";

pub struct Tail {
    path: PathBuf,
    file: Option<File>,
    /// The progress note of the commit to follow. None while only a new commit can be trusted.
    follows: Option<Vec<u8>>,
    len: usize,
}

fn checksum(follows: &[u8], entry: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(follows);
    hasher.update(entry);
    hasher.finalize().to_le_bytes()
}

/// The entries that follow a commit, up to the first that is old or was cut short.
pub fn entries<'a>(bytes: &'a [u8], follows: &[u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut cursor = Cursor(bytes);
    std::iter::from_fn(move || {
        let entry = cursor.bytes()?;
        (cursor.take(4)? == checksum(follows, entry)).then_some(entry)
    })
}

impl Tail {
    pub fn new(folder: &Path) -> Self {
        Self { path: folder.join(FILE_NAME), file: None, follows: None, len: 0 }
    }

    pub fn read(&self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match File::open(&self.path)
            .and_then(|file| file.take(super::LARGEST_RUN).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(bytes),
        }
    }

    pub fn follow(&mut self, commit: Option<Vec<u8>>) {
        (self.follows, self.len) = (commit, 0);
    }

    /// Returns whether the entry is on the disk. If not, it takes a commit.
    pub fn append(&mut self, entry: &[u8], max_len: usize) -> bool {
        let Some(follows) = &self.follows else { return false };
        let mut framed = Vec::with_capacity(entry.len() + 8);
        codec::put_bytes(&mut framed, entry);
        framed.extend(checksum(follows, entry));
        let is_written = self.len + framed.len() <= max_len && self.write(&framed).is_ok();
        match is_written {
            true => self.len += framed.len(),
            false => self.follow(None),
        }
        is_written
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut file = match self.file.take() {
            Some(file) => file,
            None => {
                let file =
                    File::options().write(true).create(true).truncate(false).open(&self.path)?;
                let _ = self.path.parent().map(|folder| File::open(folder)?.sync_all());
                file
            }
        };
        file.seek(SeekFrom::Start(self.len as u64))?;
        file.write_all(bytes)?;
        file.sync_data()?;
        self.file = Some(file);
        Ok(())
    }
}
