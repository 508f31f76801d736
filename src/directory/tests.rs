use std::time::Duration;

use libp2p_kad::RecordKey;
use libp2p_kad::store::RecordStore;

use super::store::{Store, record};
use super::*;
use crate::lab::realm::{Realm, Resident};

const MINUTE: Duration = Duration::from_secs(60);
const RESOURCE: [u8; 20] = [7; 20];

fn entry(identity: &Identity, address: &str, lifetime: Duration, secret: Option<&Secret>) -> Signed {
    let contact = Contact { address: Some(address.into()), ..Contact::default() };
    Signed::new(identity, RESOURCE, lifetime, Some(&contact), secret).unwrap()
}

fn put(store: &mut Store, entry: &Signed) -> bool {
    store.put(record(RecordKey::new(&RESOURCE), [entry])).is_ok()
}

fn addresses(store: &mut Store) -> Vec<Option<String>> {
    let record = store.get(&RecordKey::new(&RESOURCE)).unwrap().into_owned();
    store.check(&record, |_| true).iter().map(|entry| entry.contact(None)?.address).collect()
}

#[test]
fn a_resource_is_the_sha1_of_its_uri_as_in_the_papers_example() {
    for text in ["dcps://iotugr.es/jmlvega/home/tevent/.pub/", "dcps://iotugr.es/jmlvega/home/tevent"] {
        let resource = Uri::groups("iotugr.es", text).unwrap()[0].resource();
        let hex: String = resource.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, "53b573958039726dec72d3ce0e06367f569be4db");
    }
    assert_eq!(Uri::groups("iotugr.es", "dcps://iotugr.es.example/a"), None);
}

#[test]
fn a_resource_has_each_sites_latest_entry_whatever_the_order() {
    let realm = Realm::new().unwrap();
    let ([a, b], mut store) =
        (["a", "b"].map(|name| realm.identity(name).unwrap()), Store::new(realm.authority.clone()));
    let [old, new, other] = [(&a, "old"), (&a, "new"), (&b, "other")].map(|(who, at)| entry(who, at, MINUTE, None));
    assert!([&new, &other, &old].iter().all(|entry| put(&mut store, entry)));
    assert_eq!(addresses(&mut store), [Some("new".into()), Some("other".into())]);
    put(&mut store, &Signed::new(&a, RESOURCE, MINUTE, None, None).unwrap());
    put(&mut store, &new);
    assert_eq!((addresses(&mut store), store.count()), (vec![None, Some("other".into())], 1));
}

#[test]
fn a_forged_expired_or_oversized_entry_is_refused_and_counted() {
    let (realm, other) = (Realm::new().unwrap(), Realm::new().unwrap());
    let (member, mut store) = (realm.identity("a").unwrap(), Store::new(realm.authority.clone()));
    let mut altered = entry(&member, "here", MINUTE, None);
    altered.body[40] ^= 1;
    let wrong = [
        altered,
        entry(&other.identity("a").unwrap(), "here", MINUTE, None),
        Signed::new(&member, [8; 20], MINUTE, None, None).unwrap(),
        entry(&member, "here", Duration::ZERO, None),
        entry(&member, "here", 100_000 * MINUTE, None),
        entry(&member, &"x".repeat(9000), MINUTE, None),
    ];
    assert!(!wrong.iter().any(|entry| put(&mut store, entry)));
    assert!(store.put(libp2p_kad::Record::new(RESOURCE.to_vec(), vec![0xff; 9])).is_err());
    assert_eq!((store.refused, store.count()), (Refused { forged: 4, expired: 2, oversized: 1 }, 0));
}

#[test]
fn a_full_resource_takes_renewals_but_no_more_sites() {
    let realm = Realm::new().unwrap();
    let (mut store, long) = (Store::new(realm.authority.clone()), "x".repeat(7000));
    let sites: Vec<_> = (0..150).map(|number| realm.identity(&format!("s{number}")).unwrap()).collect();
    let taken = sites.iter().filter(|site| put(&mut store, &entry(site, &long, MINUTE, None))).count();
    assert!((130..150).contains(&taken) && put(&mut store, &entry(&sites[0], &long, MINUTE, None)));
    assert_eq!(store.refused.oversized as usize, 150 - taken);
}

#[test]
fn only_holders_of_a_data_spaces_secret_read_its_entries_and_they_heed_no_others() {
    let (realm, [secret, wrong]) = (Realm::new().unwrap(), ["one", "two"].map(Secret::new));
    let checked = |secret| {
        entry(&realm.identity("a").unwrap(), "hidden", MINUTE, secret).check(&RESOURCE, &realm.authority).unwrap()
    };
    let (sealed, open) = (checked(Some(&secret)), checked(None));
    assert!(!sealed.signed.body.windows(6).any(|part| part == b"hidden"));
    assert_eq!(sealed.contact(Some(&secret)).unwrap().address.unwrap(), "hidden");
    assert_eq!([sealed.contact(None), sealed.contact(Some(&wrong)), open.contact(Some(&secret))], [None, None, None]);
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(MINUTE, waiting).await.expect(what);
}

#[tokio::test]
async fn an_entry_has_four_copies_none_at_a_client_and_a_stranger_gets_nothing() {
    let realm = Realm::new().unwrap();
    let settle = |name: &str, stores| realm.settle(name, realm.identity(name).unwrap(), Some("n0"), stores);
    let (mut nodes, client): (Vec<Resident>, _) =
        ((0..7).map(|number| settle(&format!("n{number}"), true)).collect(), settle("client", false));
    let stranger = realm.settle("stranger", Realm::new().unwrap().identity("stranger").unwrap(), Some("n0"), true);
    until("all to meet", async || nodes.iter().all(|one| one.node.figures().neighbours == 6)).await;
    client.node.joined().await;
    assert!(client.node.store(RESOURCE, &entry(&client.identity, "here", 10 * MINUTE, None)).await);
    let stored = |one: &Resident| one.node.figures().stored;
    until("four copies", async || nodes.iter().map(stored).sum::<usize>() == 4).await;
    assert_eq!(stored(&client), 0);
    assert_eq!(stranger.node.fetch(RESOURCE).await.dictionary.entries().count(), 0);
    assert!(!stranger.node.store(RESOURCE, &entry(&stranger.identity, "here", MINUTE, None)).await);

    for _ in 0..3 {
        realm.crash(nodes.remove(nodes.iter().position(|one| stored(one) == 1).unwrap()));
    }
    let last = nodes.remove(nodes.iter().position(|one| stored(one) == 1).unwrap());
    // It finds out which are dead.
    last.node.fetch(RESOURCE).await;
    last.node.hand_over().await;
    drop(last);
    assert_eq!(nodes[0].node.fetch(RESOURCE).await.dictionary.entries().count(), 1);
}
