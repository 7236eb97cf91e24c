//! Every target has seeds, and they get past its first checks, or the fuzzer would start from nothing.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

type Target = fn(&[u8]) -> bool;

macro_rules! targets {
    ($($name:ident)*) => { &[$((stringify!($name), super::$name as Target)),*] };
}

const TARGETS: &[(&str, Target)] = targets!(
    addresses computer_link config fins fx history hostlink mc modbus mqtt opcua relay s7 tag_files xlsx
);

fn files(folder: &str) -> BTreeSet<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz").join(folder);
    std::fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect()
}

fn stem(path: &Path) -> &str {
    path.file_stem().unwrap().to_str().unwrap()
}

#[test]
fn every_target_has_a_program_and_seeds() {
    let names: Vec<_> = TARGETS.iter().map(|(name, _)| *name).collect();
    for folder in ["targets", "seeds"] {
        assert_eq!(files(folder).iter().map(|path| stem(path)).collect::<Vec<_>>(), names);
    }
    let manifest = include_str!("../../fuzz/Cargo.toml");
    assert!(names.iter().all(|name| manifest.contains(&format!("\"targets/{name}.rs\""))));
}

/// A seed whose name begins with `invalid` is refused. It is there for a fault that it once showed.
#[test]
fn the_seeds_get_past_the_first_checks() {
    let mut wrong = Vec::new();
    for (name, target) in TARGETS {
        let seeds = files(&format!("seeds/{name}"));
        let is_valid = |seed: &PathBuf| !stem(seed).starts_with("invalid");
        assert!(seeds.iter().any(is_valid), "{name} has no valid seed");
        let is_wrong = |seed: &PathBuf| target(&std::fs::read(seed).unwrap()) != is_valid(seed);
        wrong.extend(seeds.into_iter().filter(is_wrong));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn mutations_of_the_seeds_break_nothing() {
    let mut random = fastrand::Rng::with_seed(1);
    for (name, target) in TARGETS {
        let seeds = files(&format!("seeds/{name}"));
        for mut input in seeds.iter().map(|seed| std::fs::read(seed).unwrap()) {
            for _ in 0..20 {
                let at = random.usize(..input.len());
                input[at] = random.u8(..);
                target(&input);
            }
        }
    }
}
