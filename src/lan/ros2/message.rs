//! `rmw_dds_common/msg/ParticipantEntitiesInfo` in CDR: a GID, then per node a namespace, a name, and the GIDs of
//! its readers and of its writers. A GID is a GUID, followed by eight zeros up to Humble.

use std::collections::BTreeMap;

use crate::model::Guid;

#[derive(Clone, Debug, PartialEq)]
pub struct Entities {
    pub participant: Guid,
    /// Endpoints by namespace and name.
    pub nodes: BTreeMap<(String, String), Vec<Guid>>,
    pub long_gids: bool,
}

struct Cursor<'a> {
    body: &'a [u8],
    at: usize,
    little_endian: bool,
    gid_size: usize,
}

impl Cursor<'_> {
    fn bytes(&mut self, count: usize) -> Option<&[u8]> {
        let bytes = self.body.get(self.at..self.at.checked_add(count)?)?;
        self.at += count;
        Some(bytes)
    }

    fn number(&mut self) -> Option<u32> {
        self.at = self.at.next_multiple_of(4);
        let bytes = *self.bytes(4)?.first_chunk()?;
        Some(if self.little_endian { u32::from_le_bytes(bytes) } else { u32::from_be_bytes(bytes) })
    }

    fn text(&mut self) -> Option<String> {
        let length = self.number()? as usize;
        String::from_utf8(self.bytes(length)?.strip_suffix(&[0])?.to_vec()).ok()
    }

    fn gid(&mut self) -> Option<Guid> {
        self.bytes(self.gid_size)?.first_chunk().copied().map(Guid)
    }
}

impl Entities {
    /// The message does not say which size its GIDs have. Only one size makes it end where it does.
    pub fn decode(message: &[u8]) -> Option<Entities> {
        let ([0, kind @ (0 | 1), _, _], body) = message.split_first_chunk()? else { return None };
        [16, 24].into_iter().find_map(|gid_size| {
            let mut cursor = Cursor { body, at: 0, little_endian: *kind == 1, gid_size };
            let mut entities =
                Entities { participant: cursor.gid()?, nodes: BTreeMap::new(), long_gids: gid_size == 24 };
            for _ in 0..cursor.number()? {
                let endpoints = entities.nodes.entry((cursor.text()?, cursor.text()?)).or_default();
                for _readers_then_writers in 0..2 {
                    for _ in 0..cursor.number()? {
                        endpoints.push(cursor.gid()?);
                    }
                }
            }
            (body.len() - cursor.at < 8).then_some(entities)
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let gid = |out: &mut Vec<u8>, guid: &Guid| {
            out.extend(guid.0.iter().chain(&[0; 8][..if self.long_gids { 8 } else { 0 }]))
        };
        let number = |out: &mut Vec<u8>, number: usize| {
            out.resize(out.len().next_multiple_of(4), 0);
            out.extend((number as u32).to_le_bytes());
        };
        let mut out = vec![0, 1, 0, 0];
        gid(&mut out, &self.participant);
        number(&mut out, self.nodes.len());
        for ((namespace, name), endpoints) in &self.nodes {
            for text in [namespace, name] {
                number(&mut out, text.len() + 1);
                out.extend(text.bytes().chain([0]));
            }
            for writers in [false, true] {
                let listed = endpoints.iter().filter(|guid| guid.is_writer() == writers);
                number(&mut out, listed.clone().count());
                listed.for_each(|guid| gid(&mut out, guid));
            }
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn either_size_of_gid_is_recognised_and_a_cut_message_is_not(
            nodes in proptest::collection::btree_map(("/[a-z]{0,5}", "[a-z]{1,9}"), (0..4usize, 0..4usize), 0..4),
            long_gids: bool,
        ) {
            let endpoints = |(readers, writers)| [vec![Guid([4; 16]); readers], vec![Guid([3; 16]); writers]].concat();
            let nodes = nodes.into_iter().map(|(name, counts)| (name, endpoints(counts))).collect();
            let entities = Entities { participant: Guid([1; 16]), nodes, long_gids };
            let message = entities.encode();
            prop_assert_ne!(Entities::decode(&message[..message.len() - 1]), Some(entities.clone()));
            prop_assert_eq!(Entities::decode(&message), Some(entities));
        }
    }
}
