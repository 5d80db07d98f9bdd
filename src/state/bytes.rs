//! One plant's state as a run of bytes: a mark, the records, the caches, and a CRC-32 of all that.

use super::{PlantState, Records, records};
use serde::{Deserialize, Serialize};

const MARK: &[u8] = b"reconcild plant\n";

/// It is written by reference, and read back owned.
#[derive(Serialize, Deserialize)]
struct Contents<R> {
    records: R,
    /// The name and the length of each cache that follows.
    caches: Vec<(String, usize)>,
}

impl PlantState {
    pub fn to_bytes(&self) -> Vec<u8> {
        let caches = self.caches.iter().map(|(name, cache)| (name.clone(), cache.len())).collect();
        let mut bytes = [MARK, &records::VERSION.to_le_bytes()].concat();
        // Writing plain data to memory cannot fail.
        let _ = rmp_serde::encode::write_named(&mut bytes, &Contents { records: &self.records, caches });
        self.caches.values().for_each(|cache| bytes.extend_from_slice(cache));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, &'static str> {
        const DAMAGED: &str = "the saved state is damaged or cut short";
        let rest = bytes.strip_prefix(MARK).ok_or("this is not a plant's saved state")?;
        let ((version, mut rest), checksum) = rest
            .split_last_chunk()
            .and_then(|(rest, checksum)| Some((rest.split_first_chunk()?, checksum)))
            .ok_or(DAMAGED)?;
        if crc32fast::hash(&bytes[..bytes.len() - checksum.len()]) != u32::from_le_bytes(*checksum) {
            return Err(DAMAGED);
        }
        if u32::from_le_bytes(*version) > records::VERSION {
            return Err("a newer reconcild has saved this state");
        }
        let contents: Contents<Records> = rmp_serde::from_read(&mut rest).or(Err(DAMAGED))?;
        let mut state = Self { records: contents.records, ..Self::default() };
        for (name, length) in contents.caches {
            state.caches.insert(name, rest.split_off(..length).ok_or(DAMAGED)?.to_vec());
        }
        Ok(state)
    }
}
