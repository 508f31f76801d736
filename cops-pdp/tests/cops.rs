//! The COPS codec, and the server's answer to what is not COPS.

use std::time::{Duration, Instant};

use cops_pdp::cops::*;
use cops_pdp::pdp::{Caller, ConnectionId, Output, Pdp};
use cops_pdp::policy::Policy;
use cops_pdp::units::{BitRate, Dscp};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const TEXT: &str = "(?s).{0,20}";

fn rate() -> impl Strategy<Value = BitRate> {
    (0..=BitRate::MAX.0).prop_map(BitRate)
}

fn ask() -> impl Strategy<Value = Ask> {
    let time = || any::<u64>().prop_map(Duration::from_nanos);
    let flow =
        (any::<(bool, bool, bool, i32)>(), [TEXT; 3], vec(TEXT, 0..3), time(), option::of(time()), rate(), rate());
    prop_oneof![
        (any::<(u16, Option<u16>)>(), vec(any::<u16>(), 0..4))
            .prop_map(|((own, plain), dialled)| Ask::Configuration(Ports { own, plain, dialled })),
        flow.prop_map(
            |(
                (incoming, refused, tentative, priority),
                [topic, type_name, peer],
                partitions,
                latency_budget,
                deadline,
                bandwidth,
                holding,
            )| {
                Ask::Admission(Flow {
                    incoming,
                    topic,
                    type_name,
                    partitions,
                    peer,
                    priority,
                    latency_budget,
                    deadline,
                    bandwidth,
                    refused,
                    tentative,
                    holding,
                })
            }
        ),
    ]
}

fn answer() -> impl Strategy<Value = Answer> {
    let dscp = || (0..64).prop_map(Dscp::nearest);
    prop_oneof![
        (dscp(), rate()).prop_map(|(control, rate)| Answer::Configuration(Link { control, rate })),
        (option::of(TEXT), dscp(), rate(), any::<(u32, bool)>(), option::of(TEXT)).prop_map(
            |(class, dscp, reserved, (burst, measured), reason)| {
                Answer::Admission(Verdict::Admitted(Grant { class, dscp, reserved, burst, measured, reason }))
            }
        ),
        TEXT.prop_map(|reason| Answer::Admission(Verdict::Rejected(reason))),
        any::<u16>().prop_map(|code| Answer::Error(Fault(code))),
    ]
}

fn message() -> impl Strategy<Value = Message> {
    let handle = || any::<u32>().prop_map(Handle);
    prop_oneof![
        "[a-z]{1,9}".prop_map(|site| Message::Open { site }),
        any::<u16>().prop_map(|keep_alive| Message::Accept { keep_alive }),
        any::<u16>().prop_map(|code| Message::Close(Fault(code))),
        (handle(), ask()).prop_map(|(handle, ask)| Message::Request { handle, ask }),
        (handle(), any::<bool>(), answer()).prop_map(|(handle, solicited, answer)| Message::Decision {
            handle,
            solicited,
            answer
        }),
        (handle(), any::<bool>()).prop_map(|(handle, success)| Message::Report { handle, success }),
        handle().prop_map(|handle| Message::Delete { handle }),
        proptest::sample::select(vec![Message::KeepAlive, Message::Synchronise, Message::Synchronised]),
    ]
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1000, ..Config::default() })]

    #[test]
    fn every_message_reads_back_as_itself(message in message()) {
        prop_assert_eq!(Message::decode(&message.encode()), Ok(message));
    }

    #[test]
    fn a_cut_message_is_refused_and_a_damaged_one_does_no_harm(message in message(), at: usize, byte: u8) {
        let mut bytes = message.encode();
        let at = at % bytes.len();
        prop_assert!(Message::decode(&bytes[..at]).is_err());
        bytes[at] = byte;
        if let Ok(other) = Message::decode(&bytes) {
            prop_assert_eq!(Message::decode(&other.encode()), Ok(other));
        }
    }
}

#[test]
fn a_fault_gets_its_error_code_and_costs_only_its_connection() {
    let (policy, _) = Policy::read("../policies/plant-policy.xml".as_ref()).unwrap();
    let (mut pdp, now, open) =
        (Pdp::new(policy), Instant::now(), |site: &str| Message::Open { site: site.into() }.encode());
    let mut other_client = open("a");
    other_client[2] = 0;
    let cases = [
        (b"GET / HTTP/1.1\r\n".to_vec(), Fault::BAD_FORMAT),
        (other_client, Fault::UNSUPPORTED_CLIENT),
        (open("b"), Fault::AUTHENTICATION),
    ];
    let (good, caller) = (ConnectionId(0), Caller { address: None, name: "a".parse().ok() });
    pdp.connected(good, caller.clone(), now);
    pdp.receive(good, Message::decode(&open("a")), now);
    pdp.take_output();
    for (id, (bytes, fault)) in (1..).map(ConnectionId).zip(cases) {
        pdp.connected(id, caller.clone(), now);
        pdp.receive(id, Message::decode(&bytes), now);
        pdp.receive(good, Ok(Message::KeepAlive), now);
        assert_eq!(
            pdp.take_output(),
            [Output::Send(id, Message::Close(fault)), Output::Disconnect(id), Output::Send(good, Message::KeepAlive)]
        );
    }
}
