//! Lets redb open a file, and even repair it, without one byte of the file changing.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub struct Overlay(Mutex<Layers>);

#[derive(Debug)]
struct Layers {
    file: File,
    /// How much of the file shows through.
    file_len: u64,
    len: u64,
    writes: Vec<(u64, Vec<u8>)>,
}

impl Overlay {
    pub fn new(file: File) -> io::Result<Self> {
        let len = file.metadata()?.len();
        Ok(Self(Mutex::new(Layers { file, file_len: len, len, writes: Vec::new() })))
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut layers = self.0.lock();
        let end = offset.saturating_add(out.len() as u64);
        if end > layers.len {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let (from_file, beyond) =
            out.split_at_mut(layers.file_len.min(end).saturating_sub(offset) as usize);
        layers.file.seek(SeekFrom::Start(offset))?;
        layers.file.read_exact(from_file)?;
        beyond.fill(0);
        for (start, bytes) in &layers.writes {
            let (from, to) = (offset.max(*start), end.min(start + bytes.len() as u64));
            if from < to {
                out[(from - offset) as usize..(to - offset) as usize]
                    .copy_from_slice(&bytes[(from - start) as usize..(to - start) as usize]);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut layers = self.0.lock();
        (layers.len, layers.file_len) = (len, layers.file_len.min(len));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.lock().writes.push((offset, data.to_vec()));
        Ok(())
    }
}
