use super::*;

const SECOND: i64 = 1_000_000;

fn subscriber(number: u8) -> Subscriber {
    Subscriber {
        reader: Guid([number; 16]),
        peer: "tokyo".parse().unwrap(),
        reliable: true,
        wants_history: false,
        treatment: Treatment::default(),
    }
}

/// A queue whose one reader has been told where it starts.
fn queue(history: History, subscriber: Subscriber) -> Queue {
    let mut queue = Queue::new(&Qos { history, lifespan: crate::model::Nanos(100_000_000_000), ..Qos::default() });
    queue.join(&subscriber, Vec::new(), 0);
    queue.set_mode(true, false);
    queue.take(usize::MAX, 0, &mut Vec::new());
    queue
}

fn sample(seq: u64, key: u8, size: usize) -> Sample {
    Sample { seq, key: Some([key; 16]), payload: vec![0; size].into(), ..Sample::default() }
}

fn taken(queue: &mut Queue, now: i64) -> Vec<String> {
    let mut batch = Vec::new();
    queue.take(usize::MAX, now, &mut batch);
    let label = |item| match item {
        Item::Sample { sample, .. } => sample.seq.to_string(),
        Item::Joined(joined) => format!("from {}", joined.upto + 1),
        Item::Left(_) => "left".into(),
        Item::Alive => "alive".into(),
    };
    batch.into_iter().map(label).collect()
}

#[test]
fn keep_last_lets_a_burst_through_but_thins_a_backlog() {
    let mut queue = queue(History::KeepLast(1), subscriber(1));
    [1, 2, 2, 3].into_iter().for_each(|seq| queue.push(sample(seq, 0, 10), 0));
    assert_eq!(taken(&mut queue, 0), ["1", "2", "3"]);
    [(4, 9), (5, 0), (6, 0), (7, 0)]
        .into_iter()
        .for_each(|(seq, key)| queue.push(sample(seq, key, 10), seq as i64 * SECOND));
    assert_eq!(
        (queue.pressure(false, 8 * SECOND), taken(&mut queue, 8 * SECOND)),
        (Some((false, false)), vec!["4".into(), "7".into()])
    );
}

#[test]
fn keep_all_drops_nothing_and_insists_on_a_pause() {
    let mut queue = queue(History::KeepAll, subscriber(1));
    (1..=20).for_each(|seq| queue.push(sample(seq, 0, 1 << 20), 0));
    assert_eq!(
        (queue.pressure(false, 0), taken(&mut queue, 0).len(), queue.pressure(true, 0)),
        (Some((true, true)), 20, Some((false, true)))
    );
}

#[test]
fn every_other_queue_is_bounded() {
    let lossy = Subscriber { reliable: false, ..subscriber(1) };
    for (history, subscriber, most) in [
        (History::Unknown, subscriber(1), LONGEST_LAG),
        (History::KeepAll, lossy, FULL),
        (History::KeepLast(9), subscriber(1), MOST_KEPT),
    ] {
        let mut queue = queue(history, subscriber);
        (1..=100).for_each(|seq| queue.push(sample(seq, seq as u8, 1 << 20), 0));
        queue.limit_lag();
        assert!(queue.items.bytes() <= most && taken(&mut queue, 0).last().unwrap() == "100", "{history:?}");
    }
}

#[test]
fn what_has_outlived_its_lifespan_is_not_sent() {
    let mut queue = queue(History::KeepAll, subscriber(1));
    queue.push(sample(1, 0, 10), 0);
    queue.push(sample(2, 0, 10), 50 * SECOND);
    assert_eq!(taken(&mut queue, 101 * SECOND), ["2"]);
}

#[test]
fn a_rate_cap_releases_the_latest_of_each_instance_once_a_period() {
    let treatment = Treatment { period: Some(std::time::Duration::from_secs(1)), history: None };
    let mut queue = queue(History::KeepAll, Subscriber { treatment, ..subscriber(1) });
    queue.push(sample(1, 0, 10), 0);
    assert_eq!(taken(&mut queue, 0), ["1"]);
    [(2, 0), (3, 9), (4, 0)].into_iter().for_each(|(seq, key)| queue.push(sample(seq, key, 10), 10));
    assert_eq!(queue.take(usize::MAX, 20, &mut Vec::new()), Some(SECOND));
    assert_eq!(taken(&mut queue, SECOND), ["3", "4"]);
}

#[test]
fn a_new_mirror_starts_volatile_readers_at_the_backlog_and_has_durable_ones_renewed() {
    let mut queue = queue(History::KeepAll, subscriber(1));
    queue.join(&Subscriber { wants_history: true, ..subscriber(2) }, Vec::new(), 4);
    taken(&mut queue, 0);
    queue.push(sample(5, 0, 10), 0);
    assert_eq!((queue.restart(None), taken(&mut queue, 0)), (vec![Guid([2; 16])], vec!["from 5".into(), "5".into()]));
}

#[test]
fn readers_that_come_and_go_and_assertions_do_not_pile_up() {
    let mut queue = queue(History::KeepAll, subscriber(1));
    for _ in 0..100 {
        queue.join(&subscriber(2), Vec::new(), 0);
        queue.assert_liveliness();
        queue.leave(Guid([2; 16]), true);
    }
    assert_eq!(taken(&mut queue, 0), ["alive"]);
}

#[test]
fn the_writers_own_history_applies_again_once_a_rule_no_longer_overrides_it() {
    let treatment = Treatment { history: Some(History::KeepLast(1)), period: None };
    let mut queue = queue(History::KeepAll, Subscriber { treatment, ..subscriber(1) });
    queue.join(&subscriber(1), Vec::new(), 0);
    (1..=2).for_each(|seq| queue.push(sample(seq, 0, 10), seq as i64 * SECOND));
    assert_eq!(taken(&mut queue, 3 * SECOND), ["from 1", "1", "2"]);
}

#[test]
fn an_unknown_history_loses_no_large_sample_to_its_only_peer() {
    let source = crate::wan::Source::new(Qos { history: History::Unknown, ..Qos::default() }, drop);
    let Subscriber { peer, .. } = subscriber(1);
    source.join(&subscriber(1), Vec::new(), 0);
    let flows = [(1, 10), (2, 10 << 20)].map(|(seq, size)| source.push(&peer, sample(seq, 0, size)));
    let mut batch = Vec::new();
    source.take(&std::task::Context::from_waker(Waker::noop()), &peer, usize::MAX, &mut batch);
    assert_eq!((flows, batch.len()), ([cyclone::Flow::Continue, cyclone::Flow::Pause], 3));
}
