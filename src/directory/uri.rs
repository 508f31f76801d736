//! Names such as `dcps://realm/data-space/topic/.pub/`, and their keys in the directory.

use std::fmt;

pub const SCHEME: &str = "dcps://";

pub type ResourceId = [u8; 20];

/// Who is registered under a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Publishers,
    Subscribers,
    /// Of a data space.
    Participants,
    /// Of the realm.
    Hubs,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Uri {
    /// With the scheme and the realm, and without a last slash. For a topic it is the WAN name.
    pub name: String,
    pub group: Group,
}

impl Group {
    const ALL: [Group; 4] = [Group::Publishers, Group::Subscribers, Group::Participants, Group::Hubs];

    fn suffix(self) -> &'static str {
        ["/.pub", "/.sub", "/.par", "/.hub"][self as usize]
    }

    pub fn role(self) -> &'static str {
        ["publisher", "subscriber", "participant", "hub"][self as usize]
    }
}

impl Uri {
    pub fn root(realm: &str, group: Group) -> Uri {
        Uri { name: format!("{SCHEME}{realm}"), group }
    }

    /// None unless `name` lies in `realm`.
    pub fn within(realm: &str, name: &str, group: Group) -> Option<Uri> {
        Some(Uri { name: name.into(), group }).filter(|uri| Uri::root(realm, group).holds(uri))
    }

    /// The group that `text` names, or else all that its name can have.
    pub fn groups(realm: &str, text: &str) -> Option<Vec<Uri>> {
        let name = text.trim().trim_end_matches('/');
        match Group::ALL.into_iter().find_map(|group| Some((name.strip_suffix(group.suffix())?, group))) {
            Some((name, group)) => Some(vec![Uri::within(realm, name, group)?]),
            None => Group::ALL.into_iter().map(|group| Uri::within(realm, name, group)).collect(),
        }
    }

    pub fn holds(&self, inner: &Uri) -> bool {
        inner.name.strip_prefix(&self.name).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// Those whom its members look for.
    pub fn counterpart(&self) -> Option<Uri> {
        let group = match self.group {
            Group::Publishers => Group::Subscribers,
            Group::Subscribers => Group::Publishers,
            Group::Participants => return None,
            Group::Hubs => Group::Hubs,
        };
        Some(Uri { name: self.name.clone(), group })
    }

    pub fn resource(&self) -> ResourceId {
        let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, self.to_string().as_bytes());
        std::array::from_fn(|at| digest.as_ref()[at])
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}/", self.name, self.group.suffix())
    }
}
