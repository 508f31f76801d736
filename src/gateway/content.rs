//! Where a rule's terms meet endpoints: each writer's recipe, and how each side sees the other's endpoints.

use std::sync::Arc;

use super::Gateway;
use super::endpoints::Route;
use crate::content::{Recipe, Type};
use crate::model::{Guid, History, Listing, SiteName};
use crate::routing::Rule;

impl Gateway {
    /// A writer as it is on this LAN, or as the site that it is relayed from lists it.
    pub(super) fn original(&self, writer: Guid) -> Option<Listing> {
        self.lan.listing(writer).or_else(|| self.route(writer).map(|route| Listing::clone(&route.listing)))
    }

    /// For a writer whose topic has the name `local` here. An error stops its samples.
    pub(super) fn recipe(&self, peer: &SiteName, local: &str, writer: &Listing) -> Result<Option<Arc<Recipe>>, String> {
        let (wan, rule) = self.site.rules.exporting_writer(local, writer, peer).ok_or("no rule exports it")?;
        let readers = self.peers.get(peer).map_or(Vec::new(), |state| state.theirs.readers(&wan));
        let mut wishes: Vec<&[String]> = readers.iter().map(|reader| reader.filters_on(&wan)).collect();
        wishes.sort_unstable();
        wishes.dedup();
        rule.terms.plan.recipe(local, || self.site.types.type_of(writer), &wishes)
    }

    /// A writer as `peer` is to see it, if it may.
    pub(super) fn exported(&self, peer: &SiteName, local: &str, writer: &Listing) -> Option<Listing> {
        let (wan, Rule { treatment, terms, .. }) = self.site.rules.exporting_writer(local, writer, peer)?;
        let mut listing =
            Listing { topics: vec![wan], fault: self.recipe(peer, local, writer).err(), ..writer.clone() };
        listing.qos.history =
            treatment.period.map(|_| History::KeepLast(1)).or(treatment.history).unwrap_or(listing.qos.history);
        terms.qos.apply(&mut listing.qos);
        let types = terms
            .may_retype()
            .then(|| self.site.types.type_of(writer).and_then(|input| Ok((terms.plan.output(&input)?, input))));
        // Without a definition, readers match by the type's name alone.
        if let Some((output, input)) = types.and_then(Result::ok).filter(|(output, input)| output != input) {
            (listing.definition, listing.keyed) = (None, output.is_keyed());
            listing.type_name = name_of(&output, &input, &writer.type_name);
        }
        if let Some(name) = terms.type_name.as_ref().filter(|name| **name != listing.type_name) {
            (listing.definition, listing.type_name) = (None, name.clone());
        }
        Some(listing)
    }

    /// A far endpoint as it must stand on this side under the name `local`. None while it waits for a match.
    pub(super) fn facing(&self, route: &Route, local: &str) -> Option<Arc<Listing>> {
        let (Route { listing, peer, .. }, rules) = (route, &self.site.rules);
        let ours = &self.peers.get(peer)?.ours;
        if listing.guid.is_writer() {
            let wan = listing.topics.first()?;
            let waits = rules.importing(wan, peer)?.1.terms.on_match && ours.readers(wan).is_empty();
            return (!waits).then(|| listing.clone());
        }
        let (wan, Rule { terms, .. }) = rules.exporting(local, peer)?;
        if !terms.depends_on_match() {
            return Some(listing.clone());
        }
        let listed = ours.writers(&wan).into_iter().filter(|writer| writer.local_name == local);
        let writers: Vec<Listing> = listed.filter_map(|writer| self.original(writer.guid)).collect();
        let (writer, mut reader) = (writers.first()?, Listing::clone(listing));
        terms.qos.undo(&mut reader.qos, &writers);
        if terms.may_retype() {
            (reader.type_name, reader.keyed, reader.definition) =
                (writer.type_name.clone(), writer.keyed, writer.definition.clone());
        }
        Some(Arc::new(reader))
    }

    /// The filters of a far reader that a hub can pass upstream: they hold for the type that leaves the hub.
    pub(super) fn filters_upstream(&self, route: &Route) -> Vec<String> {
        let exported = route
            .names
            .first()
            .filter(|_| route.names.len() == 1)
            .and_then(|local| self.site.rules.exporting(local, &route.peer));
        let untransformed = exported.filter(|(_, rule)| rule.terms.plan.steps.is_empty());
        untransformed.map_or(Vec::new(), |(wan, _)| route.listing.filters_on(&wan).to_vec())
    }
}

/// The DDS name of what a type has become.
fn name_of(output: &Type, input: &Type, announced: &str) -> String {
    let [output, input] = [output, input].map(|kind| kind.aggregate().map_or("", |aggregate| &aggregate.name));
    match output.split_once("::msg::") {
        _ if output == input => announced.to_owned(),
        Some((package, name)) if announced.contains("::dds_::") && !name.contains("::") => {
            format!("{package}::msg::dds_::{name}_")
        }
        _ => output.to_owned(),
    }
}
