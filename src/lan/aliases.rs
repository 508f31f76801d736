//! Translates the GUID that a request or reply carries, so that a service sees the mirror and its caller itself.
//! Sequence numbers need no translation: mirrors keep them.

use std::collections::HashMap;
use std::sync::Mutex;

use crate::lock;
use crate::model::{Guid, Sample};

/// Only samples with a related identity take its lock.
#[derive(Default)]
pub struct Aliases(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    mirror_of: HashMap<Guid, Guid>,
    origin_of: HashMap<Guid, Guid>,
}

impl Aliases {
    pub fn add(&self, origin: Guid, mirror: Guid) {
        let mut tables = lock(&self.0);
        tables.mirror_of.insert(origin, mirror);
        tables.origin_of.insert(mirror, origin);
    }

    pub fn remove(&self, mirror: Guid) {
        let mut tables = lock(&self.0);
        if let Some(origin) =
            tables.origin_of.remove(&mirror).filter(|origin| tables.mirror_of.get(origin) == Some(&mirror))
        {
            tables.mirror_of.remove(&origin);
        }
    }

    pub fn knows(&self, origin: Guid) -> bool {
        lock(&self.0).mirror_of.contains_key(&origin)
    }

    pub fn inward(&self, sample: &mut Sample) {
        if let Some(related) = &mut sample.related {
            related.guid = lock(&self.0).mirror_of.get(&related.guid).copied().unwrap_or(related.guid);
        }
    }

    pub fn outward(&self, sample: &mut Sample) {
        if let Some(related) = &mut sample.related {
            related.guid = lock(&self.0).origin_of.get(&related.guid).copied().unwrap_or(related.guid);
        }
    }
}
