//! Files that a start or a reload makes while it prepares. They are undone unless it is accepted.

use std::io;
use std::path::{Path, PathBuf};

use crate::text_file::write_atomically;

#[derive(Default)]
pub struct NewFiles(Vec<Undo>);

enum Undo {
    RemoveFolder(PathBuf),
    RemoveFile(PathBuf),
    Restore { path: PathBuf, content: Vec<u8>, is_private: bool },
}

impl NewFiles {
    /// Also makes the folders above it.
    pub fn make_folder(&mut self, folder: &Path) -> io::Result<()> {
        let is_missing = |path: &&Path| !path.as_os_str().is_empty() && !path.exists();
        let missing: Vec<_> = folder.ancestors().take_while(is_missing).collect();
        self.0.extend(missing.into_iter().rev().map(|path| Undo::RemoveFolder(path.into())));
        std::fs::create_dir_all(folder)
    }

    pub fn write(&mut self, path: &Path, content: &[u8], is_private: bool) -> io::Result<()> {
        let undo = match std::fs::read(path) {
            Ok(content) => Undo::Restore { path: path.into(), content, is_private },
            Err(error) if error.kind() == io::ErrorKind::NotFound => Undo::RemoveFile(path.into()),
            Err(error) => return Err(error),
        };
        write_atomically(path, content, is_private)?;
        self.0.push(undo);
        Ok(())
    }

    pub fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for NewFiles {
    fn drop(&mut self) {
        for undo in self.0.drain(..).rev() {
            let _ = match undo {
                Undo::RemoveFolder(path) => std::fs::remove_dir(path),
                Undo::RemoveFile(path) => std::fs::remove_file(path),
                Undo::Restore { path, content, is_private } => {
                    write_atomically(&path, &content, is_private)
                }
            };
        }
    }
}
