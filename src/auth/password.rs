//! Argon2 hashes. The memory of a run goes back to the system when the run ends.

use argon2::password_hash::{Output, Salt, SaltString};
use argon2::{Algorithm, Argon2, Block, Params, PasswordHash, Version};

use super::random_bytes;

const MAX_PASSWORD_BYTES: usize = 1024;
/// A hash that asks for more would let one login exhaust an edge box.
const MAX_HASH_MEMORY_KIB: u32 = 256 * 1024;
/// glibc keeps freed memory of up to 32 MiB, once for each thread, but unmaps anything larger.
/// So a run reserves at least this much; the part that it does not touch takes no memory.
const RESERVED_BLOCKS: usize = (33 << 20) / Block::SIZE;
const SALT_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is not enough memory to hash a password")]
pub struct OutOfMemory;

/// How a hash is computed from a password.
struct Recipe {
    algorithm: Algorithm,
    version: Version,
    params: Params,
    salt: Vec<u8>,
}

impl Recipe {
    fn random() -> Self {
        Self {
            algorithm: Algorithm::default(),
            version: Version::default(),
            params: Params::default(),
            salt: random_bytes::<SALT_BYTES>().into(),
        }
    }

    /// Also returns the output that the right password gives.
    fn parse(hash: &str) -> Option<(Self, Output)> {
        let hash = PasswordHash::new(hash).ok()?;
        let recipe = Self {
            algorithm: hash.algorithm.try_into().ok()?,
            version: hash.version.map_or(Ok(Version::default()), Version::try_from).ok()?,
            params: Params::try_from(&hash).ok()?,
            salt: hash.salt?.decode_b64(&mut [0; Salt::MAX_LENGTH]).ok()?.into(),
        };
        Some((recipe, hash.hash?))
    }

    /// None if Argon2 rejects the recipe.
    fn run(&self, password: &str) -> Result<Option<Output>, OutOfMemory> {
        let blocks = self.params.block_count();
        let mut memory = Vec::new();
        memory.try_reserve_exact(blocks.max(RESERVED_BLOCKS)).map_err(|_| OutOfMemory)?;
        memory.resize(blocks, Block::default());
        let argon2 = Argon2::new(self.algorithm, self.version, self.params.clone());
        let len = self.params.output_len().unwrap_or(Params::DEFAULT_OUTPUT_LEN);
        let output = Output::init_with(len, |out| {
            let password = password.as_bytes();
            Ok(argon2.hash_password_into_with_memory(password, &self.salt, out, &mut memory)?)
        });
        Ok(output.ok())
    }

    fn format(&self, output: Output) -> Option<String> {
        let salt = SaltString::encode_b64(&self.salt).ok()?;
        let hash = PasswordHash {
            algorithm: self.algorithm.ident(),
            version: Some(self.version.into()),
            params: (&self.params).try_into().ok()?,
            salt: Some(salt.as_salt()),
            hash: Some(output),
        };
        Some(hash.to_string())
    }
}

pub fn hash_password(password: &str) -> Result<String, String> {
    if password.is_empty() || password.len() > MAX_PASSWORD_BYTES {
        return Err(format!("a password takes 1 to {MAX_PASSWORD_BYTES} bytes"));
    }
    let recipe = Recipe::random();
    let output = recipe.run(password).map_err(|error| error.to_string())?;
    output.and_then(|output| recipe.format(output)).ok_or("cannot hash the password".into())
}

pub fn check_hash(hash: &str) -> Result<(), String> {
    let parsed = PasswordHash::new(hash)
        .ok()
        .filter(|hash| hash.algorithm.as_str().starts_with("argon2") && hash.hash.is_some());
    match parsed.and_then(|hash| Params::try_from(&hash).ok()) {
        Some(params) if params.m_cost() <= MAX_HASH_MEMORY_KIB => Ok(()),
        _ => Err("is not a usable Argon2 hash; make one with `plcgate hash-password`".into()),
    }
}

/// Without a hash it does the same work, so that the time does not show which names exist.
pub fn is_right(hash: Option<&str>, password: &str) -> Result<bool, OutOfMemory> {
    if password.len() > MAX_PASSWORD_BYTES {
        return Ok(false);
    }
    match hash.and_then(Recipe::parse) {
        // `Output` compares in constant time.
        Some((recipe, expected)) => Ok(recipe.run(password)? == Some(expected)),
        None => Recipe::random().run(password).map(|output| {
            std::hint::black_box(output);
            false
        }),
    }
}
