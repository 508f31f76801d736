//! Sites in namespaces, each with a LAN and a gateway, which meet on one WAN switch.
//!
//! Site N, from 1, has the LAN 10.N.0.0/24 with DDS domain N, and the WAN addresses 10.200.0.N and fd00:200::N.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use cops_pdp::tls::{Fingerprint, Identity};
use netns_testbed::{Host, Impairment, Port, Process, Switch, wait_for};

use crate::admin::socket;
use crate::admin::status::{Session, Status};
use crate::model::Dscp;

const NAMES: [&str; 6] = ["paris", "tokyo", "lima", "oslo", "cairo", "perth"];
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Rig {
    pub wan: Switch,
    pub sites: Vec<Place>,
    pub folder: PathBuf,
}

/// One gateway, and the LAN that it serves.
pub struct Place {
    pub name: String,
    pub domain: u32,
    /// Applications run on its host, on `eth0`.
    pub lan: std::sync::Arc<Switch>,
    /// The gateway's, with `lan0` and `wan0`.
    pub host: Host,
    pub port: Port,
    pub address: String,
    pub fingerprint: Fingerprint,
    pub file: PathBuf,
    pub process: Option<Process>,
    /// For the site's processes.
    pub environment: Vec<(&'static str, String)>,
    program: PathBuf,
}

impl Rig {
    /// The site files make a full mesh that exports and imports everything. No gateway runs yet.
    pub fn new(program: &Path, sites: usize) -> Result<Rig> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let folder = Path::new(netns_testbed::FOLDER).join(format!("rig{}", COUNT.fetch_add(1, Ordering::Relaxed)));
        fs::create_dir(&folder)?;
        let mut rig = Rig { wan: Switch::new(None)?, sites: Vec::new(), folder };
        for domain in 1..=sites as u32 {
            let name = NAMES.get(domain as usize - 1).map_or(format!("site{domain}"), ToString::to_string);
            let fingerprint = Identity::generate(&rig.folder.join(format!("{name}.key")))?.fingerprint();
            let lan = Switch::new(Some(&format!("10.{domain}.0.100/24")))?.into();
            rig.add(name, domain, lan, fingerprint, program)?;
        }
        for place in &rig.sites {
            let peers: String = rig.sites.iter().filter(|other| other.name != place.name).map(Place::as_peer).collect();
            let Place { name, domain, .. } = place;
            let text = format!(
                "<netqsip version=\"1\">\n<site name=\"{name}\" key=\"{name}.key\"/>\n<lan domain=\"{domain}\" interface=\"lan0\"/>\n\
                 <wan interface=\"wan0\"/>\n{peers}<export topic=\"*\"/>\n<import topic=\"*\"/>\n</netqsip>\n"
            );
            fs::write(&place.file, text)?;
            place.lan.wait()?;
        }
        rig.wan.wait()?;
        Ok(rig)
    }

    fn add(
        &mut self,
        name: String,
        domain: u32,
        lan: std::sync::Arc<Switch>,
        fingerprint: Fingerprint,
        program: &Path,
    ) -> Result<()> {
        let (host, number) = (Host::new()?, self.sites.len() + 1);
        let address = format!("10.200.0.{number}");
        lan.connect(&host, "lan0", &[&format!("10.{domain}.0.{number}/24")])?;
        let port = self.wan.connect(&host, "wan0", &[&format!("{address}/24"), &format!("fd00:200::{number}/64")])?;
        let (file, program) = (self.folder.join(format!("gateway{number}.xml")), program.to_owned());
        self.sites.push(Place {
            name,
            domain,
            lan,
            host,
            port,
            address,
            fingerprint,
            file,
            process: None,
            environment: Vec::new(),
            program,
        });
        Ok(())
    }

    /// Puts another gateway on the LAN of site `at`, with a copy of its site file.
    pub fn add_partner(&mut self, at: usize) -> Result<()> {
        let Place { name, domain, lan, fingerprint, program, file, .. } = &self.sites[at];
        let (name, lan, program, text) = (name.clone(), lan.clone(), program.clone(), fs::read(file)?);
        self.add(name, *domain, lan.clone(), *fingerprint, &program)?;
        fs::write(&self.sites[self.sites.len() - 1].file, text)?;
        Ok(lan.wait().and_then(|()| self.wan.wait())?)
    }

    /// Starts every gateway, and waits until each has all its peers.
    pub fn start(&mut self) -> Result<()> {
        self.sites.iter_mut().try_for_each(Place::start)?;
        self.sites.iter().try_for_each(|place| {
            place.wait_until("its peers", |status| status.peers.iter().all(|peer| peer.state == "up"))
        })
    }

    /// Gives every site this policy.
    pub fn set_policy(&self, policy: &str) -> Result<()> {
        fs::write(self.folder.join("policy.xml"), policy)?;
        self.sites.iter().try_for_each(|place| place.add("<policy file=\"policy.xml\"/>"))
    }
}

impl Place {
    /// Its line in the files of other sites.
    pub fn as_peer(&self) -> String {
        format!("<peer name=\"{}\" address=\"{}\" fingerprint=\"{}\"/>\n", self.name, self.address, self.fingerprint)
    }

    /// Replaces the first `old` in the site file.
    pub fn edit(&self, old: &str, new: &str) -> Result<()> {
        let text = fs::read_to_string(&self.file)?;
        anyhow::ensure!(text.contains(old), "the site file has no {old}");
        Ok(fs::write(&self.file, text.replacen(old, new, 1))?)
    }

    /// Adds elements to the site file, before all others.
    pub fn add(&self, elements: &str) -> Result<()> {
        self.edit("\n", &format!("\n{elements}\n"))
    }

    pub fn start(&mut self) -> Result<()> {
        let log = fs::File::options().create(true).append(true).open(self.file.with_extension("log"))?;
        let mut command = Command::new(&self.program);
        command.arg("run").arg(&self.file).env("NETQSIP_LOG", "info,ladder=debug").env_remove("CYCLONEDDS_URI");
        command.envs(self.environment.clone());
        self.process = Some(self.host.spawn(command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log))?);
        Ok(())
    }

    pub fn process(&self) -> Result<&Process> {
        self.process.as_ref().context("the gateway is not running")
    }

    pub fn reload(&self) -> Result<()> {
        let count = || self.log().matches(" reload").count();
        let before = count();
        self.process()?.signal(nix::sys::signal::SIGHUP)?;
        Ok(wait_for("a reload", PATIENCE, || (count() > before).then_some(()))?)
    }

    /// With SIGTERM.
    pub fn stop(&mut self) -> Result<()> {
        self.process()?.signal(nix::sys::signal::SIGTERM)?;
        let status = self.process.take().context("the gateway is not running")?.wait(PATIENCE)?;
        anyhow::ensure!(status.success(), "the gateway of {} ended with {status}:\n{}", self.name, self.log());
        Ok(())
    }

    pub fn impair(&mut self, impairment: Impairment) -> Result<()> {
        self.host.run("ip link set wan0 gso_max_segs 1")?;
        Ok(self.port.impair(impairment)?)
    }

    /// What the kernel has sent in the class with this DSCP, in bytes.
    pub fn sent_in_class(host: &Host, dscp: u8) -> Result<u64> {
        let class = cops_pdp::tc::class_id(Dscp::nearest(dscp.into()));
        let shown = host.run(&format!("tc -statistics class show dev wan0 classid {class}"))?;
        Ok(shown.split("Sent ").nth(1).and_then(|rest| rest.split(' ').next()?.parse().ok()).unwrap_or(0))
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.file.with_extension("log")).unwrap_or_default()
    }

    pub fn status(&self) -> Result<Status> {
        socket::ask(&self.file, &socket::Request::Status)
    }

    pub fn wait_until(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Result<()> {
        let waited = wait_for(what, PATIENCE, || self.status().ok().filter(&holds).map(drop));
        waited.with_context(|| format!("at {}, whose log is:\n{}", self.name, self.log()))
    }

    /// Waits for a session of `topic` for which `holds`.
    pub fn wait_for_session(&self, topic: &str, holds: impl Fn(&Session) -> bool) -> Result<()> {
        self.wait_until(&format!("a session of {topic}"), |status| {
            status.sessions.iter().any(|one| one.topic == topic && holds(one))
        })
    }
}
