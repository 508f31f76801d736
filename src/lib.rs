//! NetQSIP's gateway. `docs/architecture.md` is the map.
//!
//! This API is internal, and may change in any release.

pub mod admin;
pub mod cli;
pub mod config;
pub mod content;
pub mod directory;
pub mod gateway;
pub mod lab;
pub mod lan;
pub mod model;
pub mod routing;
pub mod signalling;
pub mod wan;

/// A lock that survives a panic elsewhere: some are taken in callbacks from C, which must not unwind.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// As `future`, but polled only when it has been woken itself. For what a task awaits beside each sample.
async fn seldom<F: Future>(future: F) -> F::Output {
    let mut alone = futures_util::stream::FuturesUnordered::from_iter([future]);
    futures_util::StreamExt::next(&mut alone).await.expect("it holds one future")
}

/// The thread of the data path, which lasts as long as the process.
fn data_thread() -> std::io::Result<tokio::runtime::Handle> {
    let runtime = vigil::runtime()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name("data".into()).spawn(move || {
        if let Err(cause) = cyclone::ask_for_short_slices() {
            tracing::debug!("the data thread keeps the default time slice: {cause}");
        }
        runtime.block_on(std::future::pending::<()>())
    })?;
    Ok(handle)
}

fn random<const N: usize>() -> [u8; N] {
    ring::rand::generate(&ring::rand::SystemRandom::new()).map(ring::rand::Random::expose).expect("Linux has getrandom")
}

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
