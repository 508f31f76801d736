//! Works out which socket will have the next packet. No I/O.

use std::task::Waker;

/// Reads that must have been foreseen, one after another.
const PROOF: u32 = 2;

/// A socket is known by the waker of the task that reads it.
pub struct Turns {
    before_last: Option<Waker>,
    last: Option<Waker>,
    foreseen: u32,
}

impl Turns {
    pub const fn new() -> Turns {
        Turns { before_last: None, last: None, foreseen: 0 }
    }

    pub fn record(&mut self, reader: &Waker) {
        let is_reader = |known: &Option<Waker>| known.as_ref().is_some_and(|known| known.will_wake(reader));
        if is_reader(&self.before_last) {
            std::mem::swap(&mut self.before_last, &mut self.last);
            self.foreseen = self.foreseen.saturating_add(1);
            return;
        }
        if !is_reader(&self.last) {
            self.before_last = self.last.replace(reader.clone());
        }
        self.foreseen = 0;
    }

    /// None unless two sockets take turns, as they do with questions and answers.
    pub fn next(&self) -> Option<&Waker> {
        self.before_last.as_ref().filter(|_| self.foreseen >= PROOF)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::task::Wake;

    use super::*;

    struct Reader;

    impl Wake for Reader {
        fn wake(self: Arc<Self>) {}
    }

    #[test]
    fn a_socket_is_foreseen_only_while_two_take_turns() {
        let readers = [0, 1, 2].map(|_| Waker::from(Arc::new(Reader)));
        let after = |reads: &[usize]| {
            let mut turns = Turns::new();
            reads.iter().for_each(|at| turns.record(&readers[*at]));
            turns.next().map(|next| readers.iter().position(|reader| reader.will_wake(next)).unwrap())
        };
        assert_eq!([after(&[0, 1, 0, 1]), after(&[0, 1, 0, 1, 0])], [Some(0), Some(1)]);
        assert_eq!([after(&[0, 1, 0, 1, 1, 0, 1]), after(&[0, 1, 0, 2, 0, 2])], [Some(0), Some(0)]);
        let (too_few, one_way, acknowledged) = (&[0, 1, 0][..], &[0; 8][..], &[0, 0, 1].repeat(4)[..]);
        let (three, interrupted) = (&[0, 1, 2].repeat(4)[..], &[0, 1, 0, 1, 2][..]);
        assert_eq!([too_few, one_way, acknowledged, three, interrupted].map(after), [None; 5]);
    }
}
