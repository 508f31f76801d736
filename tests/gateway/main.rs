//! The whole path: gateways in namespaces, between applications on DDS builds that are not ours.
//! `make test` builds those applications first.

mod admission;
mod cli;
mod coap;
mod content;
mod differential;
mod directory;
mod domains;
mod fidelity;
mod files;
mod load;
mod networks;
mod observing;
mod package;
mod policy_server;
mod qos;
mod ros2;
mod serialiser;
mod sip_tools;
mod support;
mod topologies;
mod trust;
mod vendors;
mod why;
