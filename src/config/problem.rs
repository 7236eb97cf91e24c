//! Mistakes and warnings, each with its file and line. A file full of them takes little memory.

use std::collections::BinaryHeap;
use std::fmt;
use std::path::Path;

use crate::tag_file::MAX_MESSAGE_BYTES;
use crate::text_file::shorten;

/// One wrong column in a large tag file is one mistake, not ten thousand.
const MAX_LISTED: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Problem {
    /// A file, or an environment variable.
    pub source: String,
    pub line: Option<usize>,
    pub key: Option<String>,
    pub message: String,
}

impl Problem {
    pub fn in_file(path: &Path, line: Option<usize>, message: impl Into<String>) -> Self {
        let message = shorten(message.into(), MAX_MESSAGE_BYTES);
        Self { source: path.display().to_string(), line, key: None, message }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let key = self.key.as_ref().map(|key| format!(" {key}:")).unwrap_or_default();
        write!(
            f,
            "{}",
            format!("{}{line}:{key} {}", self.source, self.message).replace(char::is_control, " ")
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problems {
    /// The first ones, in the order of their files and lines.
    pub listed: Vec<Problem>,
    pub unlisted: usize,
}

impl std::error::Error for Problems {}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Self { listed: vec![problem], unlisted: 0 }
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<_> = self.listed.iter().map(Problem::to_string).collect();
        if self.unlisted > 0 {
            lines.push(format!("and {} more", self.unlisted));
        }
        f.write_str(&lines.join("\n"))
    }
}

/// Keeps the problems that come first in the files, and counts the rest.
#[derive(Default)]
pub struct ProblemList {
    first: BinaryHeap<Problem>,
    unlisted: usize,
}

impl ProblemList {
    pub fn add(&mut self, mut problem: Problem) {
        problem.key = problem.key.map(|key| shorten(key, MAX_MESSAGE_BYTES));
        self.first.push(problem);
        if self.first.len() > MAX_LISTED {
            self.first.pop();
            self.unlisted += 1;
        }
    }

    pub fn count(&self) -> usize {
        self.first.len() + self.unlisted
    }

    pub fn is_empty(&self) -> bool {
        self.first.is_empty()
    }

    pub fn into_problems(self) -> Problems {
        Problems { listed: self.first.into_sorted_vec(), unlisted: self.unlisted }
    }
}
