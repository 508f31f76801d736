//! The mark on a mirror, by which gateways on one LAN know each other's.
//!
//! On a site's LAN a mirror is closed: no gateway takes it for an application's endpoint, so nothing loops. In a routed
//! domain it is open, so that gateways can be chained. There the endpoint behind it and a count stop loops.

use std::fmt;

use crate::model::{Guid, Listing, SiteName};

pub struct Origin<'a> {
    pub is_open: bool,
    /// The endpoint that it stands for, and the site whose gateway made it.
    pub far: Guid,
    pub site: &'a str,
    /// The application's endpoint behind that one, and how many mirrors lie between.
    pub root: (Guid, u8),
}

impl<'a> Origin<'a> {
    pub fn of(listing: &Listing, site: &'a SiteName, is_open: bool) -> Origin<'a> {
        Origin { is_open, far: listing.guid, site: site.as_str(), root: listing.root.unwrap_or((listing.guid, 0)) }
    }

    /// Words after the last that it knows are passed over.
    pub fn parse(text: &'a str) -> Option<Origin<'a>> {
        let mut words = text.trim_start_matches('+').split(' ');
        let (far, site) = (words.next()?.parse().ok()?, words.next()?);
        Some(Origin {
            is_open: text.starts_with('+'),
            far,
            site,
            root: (words.next()?.parse().ok()?, words.next()?.parse().ok()?),
        })
    }
}

/// Whether the gateway of `site` treats an endpoint with this mark as an application's.
pub fn counts(origin: Option<&str>, site: &SiteName, is_routed: bool) -> bool {
    origin.is_none_or(|text| {
        Origin::parse(text).is_some_and(|origin| (origin.is_open || is_routed) && origin.site != site.as_str())
    })
}

impl fmt::Display for Origin<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{} {} {} {}", if self.is_open { "+" } else { "" }, self.far, self.site, self.root.0, self.root.1)
    }
}
