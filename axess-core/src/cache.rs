//! A bounded cache, whose keys are compared by all their bytes.
//!
//! A cache that admits a credential must be keyed by the whole credential, and never by a digest or a
//! claim. Then no caller can hit another caller's entry without having its credential.
//!
//! The cache bounds only an entry's age. A value that rests on trust material must carry its own
//! [lease](crate::lease), and the reader must check it.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use metrics::{Key, Level, Metadata};
use quick_cache::{Weighter, sync::DefaultLifecycle};

use crate::{
    limits::Limits,
    time::{later, staggered},
};

static METADATA: Metadata<'_> = Metadata::new(module_path!(), Level::INFO, Some(module_path!()));

/// What the map and the allocator spend on an entry, beside its key and value.
const ENTRY_OVERHEAD: usize = 192;

/// A guess at an entry's size, from which the map takes its first capacity.
const TYPICAL_ENTRY_BYTES: usize = 4096;

/// A cache that is bounded in bytes and in time.
pub struct Cache<V> {
    /// The metrics' keys are made once, because one with a label is costly to make.
    hits: Key,
    misses: Key,
    duration: Duration,
    entries: quick_cache::sync::Cache<Arc<[u8]>, Entry<V>, ByBytes, foldhash::fast::RandomState>,
}

struct Entry<V> {
    value: Arc<V>,
    bytes: usize,
    expires_at: SystemTime,
}

#[derive(Clone)]
struct ByBytes;

impl<V> Cache<V> {
    /// An empty cache within these limits. `name` labels its metrics.
    pub fn new(name: &'static str, limits: &Limits) -> Self {
        let (items, bytes) = (limits.cache_bytes / TYPICAL_ENTRY_BYTES + 1, limits.cache_bytes as u64);
        let entries = quick_cache::sync::Cache::with(
            items,
            bytes,
            ByBytes,
            Default::default(),
            DefaultLifecycle::default(),
        );
        let [hits, misses] = ["axess_cache_hits_total", "axess_cache_misses_total"]
            .map(|metric| Key::from_parts(metric, &[("cache", name)]));
        Self { hits, misses, duration: limits.cache_duration, entries }
    }

    /// The value under exactly this key, unless it is too old.
    pub fn get(&self, key: &[u8], now: SystemTime) -> Option<Arc<V>> {
        let value = self.entries.get(key).filter(|entry| now < entry.expires_at).map(|entry| entry.value);
        let metric = if value.is_some() { &self.hits } else { &self.misses };
        crate::panics::contain(|| {
            metrics::with_recorder(|recorder| recorder.register_counter(metric, &METADATA)).increment(1)
        });
        value
    }

    /// Stores a value, unless caching is off. `bytes` is the heap memory that it holds, or will come to hold.
    #[cold]
    pub fn insert(&self, key: impl Into<Arc<[u8]>>, value: Arc<V>, bytes: usize, now: SystemTime) {
        if !self.duration.is_zero() {
            let key = key.into();
            let bytes = key.len() + bytes + size_of::<V>() + ENTRY_OVERHEAD;
            let expires_at = later(now, staggered(self.duration, now));
            self.entries.insert(key, Entry { value, bytes, expires_at });
        }
    }
}

impl<V> Clone for Entry<V> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), ..*self }
    }
}

impl<V> Weighter<Arc<[u8]>, Entry<V>> for ByBytes {
    fn weight(&self, _: &Arc<[u8]>, entry: &Entry<V>) -> u64 {
        entry.bytes as u64
    }
}

impl<V> fmt::Debug for Cache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The keys are credentials.
        f.debug_struct("Cache").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_found_by_its_whole_key_until_it_is_too_old() {
        let (limits, now) = (Limits::default(), SystemTime::now());
        let cache = Cache::new("test", &limits);
        cache.insert(*b"token", Arc::new(7), 0, now);
        assert_eq!(cache.get(b"token", now).as_deref(), Some(&7));
        assert_eq!(cache.get(b"token ", now), None);
        assert_eq!(cache.get(b"token", now + limits.cache_duration), None);
    }

    #[test]
    fn the_bytes_that_entries_declare_bound_their_number() {
        let (limits, now) = (Limits { cache_bytes: 1 << 20, ..Limits::default() }, SystemTime::now());
        let cache = Cache::new("test", &limits);
        let keys: Vec<_> = (0..1000_u32).map(u32::to_le_bytes).collect();
        for key in &keys {
            cache.insert(*key, Arc::new(()), 10 << 10, now);
        }
        let kept = keys.iter().filter(|key| cache.get(*key, now).is_some()).count();
        assert!((1..=102).contains(&kept), "{kept}");
    }
}
