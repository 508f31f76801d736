//! The DDS applications of the experiments. They run in this process, each on its site's LAN.

use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Waker};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Result;
use cyclone::{Domain, EndpointId, Flow, Participant, Reader, Sink, Writer};

use super::Place;
use crate::lock;
use crate::model::{Endpoint, History, Qos, Sample};

const ENCAPSULATION: [u8; 4] = [0, 1, 0, 0];

pub fn lossless() -> Qos {
    Qos { history: History::KeepAll, ..Qos::default() }
}

pub fn best_effort() -> Qos {
    Qos { reliable: false, ..Qos::default() }
}

#[derive(Clone)]
pub struct App {
    domain: Domain,
    participant: Participant,
}

struct Callback<F>(F);

impl<F: Fn(u64, usize) + Send + Sync> Sink for Callback<F> {
    fn sample(&self, _: EndpointId, sample: Sample) -> Flow {
        if let Some(number) = sample.payload.get(ENCAPSULATION.len()..).and_then(<[u8]>::first_chunk) {
            (self.0)(u64::from_le_bytes(*number), sample.payload.len());
        }
        Flow::Continue
    }
}

fn endpoint(topic: &str, qos: Qos) -> Endpoint {
    Endpoint { topic: topic.into(), type_name: "lab::Numbered".into(), qos, ..Endpoint::default() }
}

impl App {
    /// There can be one per site at a time.
    pub fn at(place: &Place) -> Result<App> {
        App::on(&place.lan.host, "eth0", place.domain, "")
    }

    /// `settings` are Cyclone's.
    pub fn on(host: &netns_testbed::Host, interface: &str, domain: u32, settings: &str) -> Result<App> {
        let data = crate::data_thread()?;
        App::within(host.enter(|| Domain::join(domain, Some(interface), settings, &data, drop))?)
    }

    fn within(domain: Domain) -> Result<App> {
        Ok(App { participant: domain.participant(&[], None, Duration::from_secs(10))?, domain })
    }

    /// Another participant on the same LAN.
    pub fn sibling(&self) -> Result<App> {
        App::within(self.domain.clone())
    }

    pub fn writer(&self, topic: &str, qos: Qos) -> Result<Publisher> {
        Ok(Publisher { writer: Writer::new(&self.participant, &endpoint(topic, qos))?, written: 0 })
    }

    /// `take` gets each sample's number and size. It must not block.
    pub fn reader(&self, topic: &str, qos: Qos, take: impl Fn(u64, usize) + Send + Sync + 'static) -> Result<Reader> {
        Ok(Reader::new(&self.participant, &endpoint(topic, qos), Arc::new(Callback(take)))?)
    }

    pub fn tally(&self, topic: &str, qos: Qos) -> Result<Counter> {
        let tally = Arc::new(Mutex::new(Tally::default()));
        let counted = tally.clone();
        Ok(Counter { _reader: self.reader(topic, qos, move |number, size| lock(&counted).add(number, size))?, tally })
    }
}

pub struct Publisher {
    writer: Writer,
    pub written: u64,
}

impl Publisher {
    /// For exactly this many.
    pub fn wait_for_readers(&self, count: u32) -> Result<()> {
        Ok(netns_testbed::wait_for("readers", Duration::from_secs(30), || {
            (self.writer.matched_readers() == count).then_some(())
        })?)
    }

    /// Writes the next number, from 1, unless its readers hold the writer back.
    pub fn try_write(&mut self, size: usize) -> bool {
        let has_room = self.writer.poll_room(&mut Context::from_waker(Waker::noop())).is_ready();
        has_room.then(|| self.write(self.written + 1, size)).is_some()
    }

    fn write(&mut self, number: u64, size: usize) {
        let mut payload = [&ENCAPSULATION[..], &number.to_le_bytes()].concat();
        payload.resize(size.max(payload.len()).next_multiple_of(4), 0);
        self.written += 1;
        let timestamp = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
        self.writer.write(&Sample { seq: self.written, timestamp, payload: payload.into(), ..Sample::default() });
        self.writer.flush();
    }

    /// Offers `hertz` samples a second for `time`.
    pub fn offer(&mut self, size: usize, hertz: u32, time: Duration) {
        every(hertz, time, || _ = self.try_write(size));
    }
}

pub fn every(hertz: u32, time: Duration, mut act: impl FnMut()) {
    let (start, period) = (Instant::now(), Duration::from_secs(1) / hertz);
    for due in (0..).map(|count| period * count).take_while(|due| *due < time && start.elapsed() < time) {
        std::thread::sleep(due.saturating_sub(start.elapsed()));
        act();
    }
}

/// What a reader has had of one writer's numbers.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub samples: u64,
    pub bytes: u64,
    pub highest: u64,
    /// Samples that came twice, or after a later one.
    pub out_of_order: u64,
    /// The first and last number of each gap.
    pub gaps: Vec<(u64, u64)>,
}

impl Tally {
    fn add(&mut self, number: u64, size: usize) {
        (self.samples, self.bytes) = (self.samples + 1, self.bytes + size as u64);
        self.out_of_order += u64::from(number <= self.highest);
        self.gaps.extend((number > self.highest + 1).then(|| (self.highest + 1, number - 1)));
        self.highest = self.highest.max(number);
    }
}

pub struct Counter {
    _reader: Reader,
    tally: Arc<Mutex<Tally>>,
}

impl Counter {
    pub fn get(&self) -> Tally {
        lock(&self.tally).clone()
    }

    pub fn wait_for(&self, number: u64, patience: Duration) -> Result<()> {
        Ok(netns_testbed::wait_for(&format!("sample {number}"), patience, || {
            (lock(&self.tally).highest >= number).then_some(())
        })?)
    }
}

/// A control loop: `steer/out` goes to the far site, which answers on `steer/back`.
pub struct Steering {
    out: Publisher,
    answers: mpsc::Receiver<(u64, Instant)>,
    _readers: [Reader; 2],
    echo: Option<std::thread::JoinHandle<()>>,
    requests: mpsc::Sender<Option<u64>>,
}

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct RoundTrips {
    pub sent: u64,
    pub lost: u64,
    pub median_ms: f64,
    pub p99_ms: f64,
}

impl Steering {
    const SIZE: usize = 200;

    pub fn between(near: &App, far: &App) -> Result<Steering> {
        let ((requests, asked), (answered, answers)) = (mpsc::channel(), mpsc::channel());
        let (out, mut back, request) =
            (near.writer("steer/out", best_effort())?, far.writer("steer/back", best_effort())?, requests.clone());
        let readers = [
            far.reader("steer/out", best_effort(), move |number, _| _ = request.send(Some(number)))?,
            near.reader("steer/back", best_effort(), move |number, _| _ = answered.send((number, Instant::now())))?,
        ];
        let echo = std::thread::spawn(move || {
            asked.iter().map_while(|number| number).for_each(|number| back.write(number, Steering::SIZE))
        });
        let mut steering = Steering { out, answers, _readers: readers, echo: Some(echo), requests };
        let is_answered = || (steering.out.try_write(Steering::SIZE), steering.answers.try_recv().ok()).1;
        netns_testbed::wait_for("the far site's answer", Duration::from_secs(30), is_answered)?;
        Ok(steering)
    }

    /// At 100 Hz. An answer that takes more than a second counts as lost.
    pub fn measure(&mut self, time: Duration) -> Result<RoundTrips> {
        let (first, mut sent) = (self.out.written + 1, Vec::new());
        every(100, time, || {
            sent.push(Instant::now());
            self.out.try_write(Steering::SIZE);
        });
        let (deadline, mut times) = (Instant::now() + Duration::from_secs(1), Vec::new());
        while times.len() < sent.len()
            && let Ok((number, at)) = self.answers.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            times.extend(number.checked_sub(first).and_then(|index| sent.get(index as usize)).map(|sent| at - *sent));
        }
        anyhow::ensure!(!times.is_empty(), "no sample came back");
        times.sort();
        let quantile = |percent: usize| times[(times.len() - 1) * percent / 100].as_secs_f64() * 1e3;
        Ok(RoundTrips {
            sent: sent.len() as u64,
            lost: (sent.len() - times.len()) as u64,
            median_ms: quantile(50),
            p99_ms: quantile(99),
        })
    }
}

impl Drop for Steering {
    fn drop(&mut self) {
        _ = self.requests.send(None);
        _ = self.echo.take().map(std::thread::JoinHandle::join);
    }
}
