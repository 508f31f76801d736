//! Tells Linux that a thread works in short turns. From 6.12 on, such a thread tends to go first on its core, and one
//! that it wakes pushes it aside less often. Its share of the processor stays the same.

use std::io;

use libc::sched_attr;

/// The shortest that Linux allows, in nanoseconds.
const SLICE: u64 = 100_000;

/// For the calling thread. It needs no privilege. A policy or niceness that the operator has set stays.
pub fn ask_for_short_slices() -> io::Result<()> {
    let attributes = current()?;
    if attributes.sched_policy != libc::SCHED_OTHER as u32 {
        return Ok(());
    }
    // The flag keeps the slice from the threads that this one starts, but would also take a raised priority from them.
    let sched_flags = if attributes.sched_nice < 0 { 0 } else { libc::SCHED_FLAG_RESET_ON_FORK as u64 };
    set(&sched_attr { sched_runtime: SLICE, sched_flags: attributes.sched_flags | sched_flags, ..attributes })
}

fn current() -> io::Result<sched_attr> {
    // SAFETY: the structure holds only integers, and the kernel writes no more than the size that it is given.
    unsafe {
        let mut attributes: sched_attr = std::mem::zeroed();
        check(libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size_of::<sched_attr>(), 0))?;
        Ok(attributes)
    }
}

fn set(attributes: &sched_attr) -> io::Result<()> {
    let attributes = sched_attr { size: size_of::<sched_attr>() as u32, ..*attributes };
    // SAFETY: the structure is as long as it says.
    check(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) })
}

fn check(result: libc::c_long) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_a_new_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
        std::thread::spawn(work).join().unwrap()
    }

    #[test]
    fn the_slice_is_short_for_the_asking_thread_alone_and_its_niceness_stays() {
        on_a_new_thread(|| {
            let before = current().unwrap();
            set(&sched_attr { sched_nice: 19, sched_runtime: 0, ..before }).unwrap();
            ask_for_short_slices().unwrap();
            let [own, childs] = [current(), on_a_new_thread(current)].map(Result::unwrap);
            // A kernel that has no slices reports none.
            assert_eq!(own.sched_runtime, if before.sched_runtime == 0 { 0 } else { SLICE });
            assert_eq!((own.sched_nice, childs.sched_nice, childs.sched_runtime), (19, 19, before.sched_runtime));
        });
    }

    #[test]
    fn another_policy_is_left_alone() {
        on_a_new_thread(|| {
            set(&sched_attr { sched_policy: libc::SCHED_BATCH as u32, ..current().unwrap() }).unwrap();
            let before = current().unwrap();
            ask_for_short_slices().unwrap();
            let after = current().unwrap();
            assert_eq!((after.sched_policy, after.sched_runtime), (before.sched_policy, before.sched_runtime));
        });
    }
}
