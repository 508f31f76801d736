//! `netqsip init`

mod interfaces;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use cops_pdp::pattern::Pattern;
use cops_pdp::tls::Identity;
use cops_pdp::units::{BitRate, Name};
use cops_pdp::xml::escape;

use crate::config::{Address, DEFAULT_PORT, WithPort};

#[derive(clap::Args)]
pub struct Options {
    /// The site file to write. Its key and its policy go beside it
    #[arg(value_name = "SITE.xml", default_value = "site.xml")]
    file: PathBuf,
    /// The site's name [default: this host's]
    #[arg(long)]
    name: Option<Name>,
    /// The applications' DDS domain
    #[arg(long, env = "ROS_DOMAIN_ID", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=232))]
    domain: u8,
    /// The interface that faces the applications [default: detected]
    #[arg(long, value_name = "INTERFACE")]
    lan: Option<String>,
    /// The interface that faces the WAN [default: that of the default route]
    #[arg(long, value_name = "INTERFACE")]
    wan: Option<String>,
    /// The port for UDP and TCP
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// Where other sites reach this one, or `none` [default: the WAN interface's address]
    #[arg(long, value_name = "HOST[:PORT]")]
    address: Option<String>,
    /// A topic that may cross, both ways; repeat it for several
    #[arg(long, value_name = "PATTERN", default_value = "*")]
    topic: Vec<Pattern>,
    /// The uplink's rate, such as 10mbit. It switches the policy on
    #[arg(long, value_name = "RATE")]
    uplink: Option<BitRate>,
}

pub fn init(options: Options) -> anyhow::Result<()> {
    let (name, file) = (options.name.clone().map_or_else(host_name, Ok)?, &options.file);
    let stem =
        file.file_stem().and_then(|stem| stem.to_str()).context("name the site file to write, such as site.xml")?;
    let (key_name, policy_name) = (format!("{stem}.key"), format!("{stem}-policy.xml"));
    let (key, policy) = (file.with_file_name(&key_name), file.with_file_name(&policy_name));
    ensure!(!file.is_dir() && *file != key, "{} is no name for a site file; try site.xml", file.display());
    for taken in [file, &policy] {
        ensure!(taken.symlink_metadata().is_err(), "{} exists, and stays as it is", taken.display());
    }

    let wan = options.wan.clone().or_else(interfaces::towards_wan);
    ensure!(wan.is_some() || options.uplink.is_none(), "there is no default route, so --uplink needs --wan INTERFACE");
    let lans = options.lan.clone().map_or_else(|| interfaces::for_applications(wan.as_deref()), |lan| vec![lan]);
    let lan = lans.first().map_or("lo", String::as_str);
    let address = match options.address.as_deref() {
        Some("none") => None,
        Some(given) => Some(given.parse::<WithPort<0>>().map_err(|cause| anyhow!("--address {given} {cause}"))?.0),
        None => wan.as_deref().and_then(interfaces::address_of).map(|ip| Address { host: ip.to_string(), port: 0 }),
    };
    let address = address.map(|one| Address { port: if one.port == 0 { options.port } else { one.port }, ..one });

    let identity = match key.exists() {
        true => Identity::load(&key).with_context(|| format!("cannot use the key {}", key.display()))?,
        false => super::keygen::generate(&key)?,
    };
    let uplink = options.uplink.map_or(BitRate(9_500_000), |rate| BitRate((rate.0 / 1000 * 95 / 100).max(1) * 1000));
    create(&policy, &format!(include_str!("policy.xml.in"), rate = uplink))?;
    let rule =
        |kind| options.topic.iter().map(move |topic| format!("  <{kind} topic=\"{}\"/>\n", escape(&topic.to_string())));
    let policy_element = format!("<policy file=\"{}\"/>", escape(&policy_name));
    let text = format!(
        include_str!("site.xml.in"),
        name = name,
        key = escape(&key_name),
        domain = options.domain,
        lan = escape(lan),
        wan = wan.as_ref().map_or(String::new(), |wan| format!(" interface=\"{}\"", escape(wan))),
        port = options.port,
        rules = rule("export").chain(rule("import")).collect::<String>(),
        policy = match options.uplink {
            Some(_) => policy_element,
            None => format!("<!-- {} -->", policy_element.replace("--", "-&#45;")),
        },
    );
    create(file, &text)?;

    let mut notes = format!("Wrote {} and {}, with the key {}.\n", file.display(), policy.display(), key.display());
    notes += &format!("Applications: DDS domain {} on {lan}.", options.domain);
    notes += &lans
        .get(1..)
        .filter(|rest| !rest.is_empty())
        .map_or("\n".into(), |rest| format!(" If they are on {}, change <lan>.\n", rest.join(" or ")));
    for absent in
        [Some(lan), wan.as_deref()].into_iter().flatten().filter(|name| nix::net::if_::if_nametoindex(*name).is_err())
    {
        notes += &format!("This host has no interface `{absent}`; `ip link` lists them.\n");
    }
    notes += &match &address {
        Some(address) => {
            format!("Other sites will call {address}, on UDP and TCP. Correct that below if a NAT is in the way.\n")
        }
        None => "Other sites cannot call this one, so it must call them.\n".into(),
    };
    _ = writeln!(
        std::io::stderr(),
        "{notes}Add this line to each other site's file, and theirs to {}:",
        file.display()
    );
    let address = address.map_or(String::new(), |address| format!(" address=\"{address}\""));
    super::say(format_args!("<peer name=\"{name}\"{address} fingerprint=\"{}\"/>", identity.fingerprint()));
    Ok(())
}

fn host_name() -> anyhow::Result<Name> {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    host.trim().split('.').next().and_then(|name| name.parse().ok()).context("give the site a name with --name")
}

fn create(file: &Path, text: &str) -> anyhow::Result<()> {
    let created = std::fs::File::create_new(file).and_then(|mut created| created.write_all(text.as_bytes()));
    created.with_context(|| format!("cannot write {}", file.display()))
}
