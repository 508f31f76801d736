"""A Cyclone DDS 11 application that obeys one line of standard input at a time, and answers each after "=".

puppet.c and puppet.cpp know the same commands as far as `delete`. Usage: puppet.py DOMAIN
"""

import select
import sys
import threading
from dataclasses import dataclass

from cyclonedds.builtin import (
    BuiltinDataReader,
    BuiltinTopicDcpsParticipant,
    BuiltinTopicDcpsPublication,
    BuiltinTopicDcpsSubscription,
)
from cyclonedds.core import DDSException, InstanceState, Policy, Qos
from cyclonedds.domain import DomainParticipant
from cyclonedds.dynamic import get_types_for_typeid
from cyclonedds.idl import IdlStruct, types
from cyclonedds.idl.annotations import appendable, key
from cyclonedds.pub import DataWriter, Publisher
from cyclonedds.sub import DataReader, Subscriber
from cyclonedds.topic import Topic


@dataclass
class Track(IdlStruct, typename="test::Track"):
    name: str
    key("name")
    seq: types.int64
    text: str


@dataclass
class Keyless(IdlStruct, typename="test::Keyless"):
    name: str
    seq: types.int64
    text: str


@dataclass
@appendable
class Older(IdlStruct, typename="test::Evolving"):
    name: str
    seq: types.int64
    text: str


@dataclass
@appendable
class Newer(IdlStruct, typename="test::Evolving"):
    name: str
    seq: types.int64
    text: str
    added: types.int32 = 7


def milliseconds(text):
    return int(text) * 1_000_000


def history(depth):
    return Policy.History.KeepAll if depth == "all" else Policy.History.KeepLast(int(depth))


TYPES = {"track": Track, "keyless": Keyless, "older": Older, "newer": Newer}
STATES = {InstanceState.Alive: "alive", InstanceState.NotAliveDisposed: "disposed"}
POLICIES = {
    "lossy": lambda _: Policy.Reliability.BestEffort,
    "blocking": lambda time: Policy.Reliability.Reliable(milliseconds(time)),
    "durable": lambda _: Policy.Durability.TransientLocal,
    "depth": history,
    "kept": lambda depth: Policy.DurabilityService(0, history(depth), -1, -1, -1),
    "room": lambda count: Policy.ResourceLimits(int(count), -1, -1),
    "autodispose": lambda on: Policy.WriterDataLifecycle(autodispose=on != "no"),
    "exclusive": lambda _: Policy.Ownership.Exclusive,
    "strength": lambda strength: Policy.OwnershipStrength(int(strength)),
    "automatic": lambda lease: Policy.Liveliness.Automatic(milliseconds(lease)),
    "by-participant": lambda lease: Policy.Liveliness.ManualByParticipant(milliseconds(lease)),
    "by-topic": lambda lease: Policy.Liveliness.ManualByTopic(milliseconds(lease)),
    "deadline": lambda time: Policy.Deadline(milliseconds(time)),
    "budget": lambda time: Policy.LatencyBudget(milliseconds(time)),
    "lifespan": lambda time: Policy.Lifespan(milliseconds(time)),
    "separation": lambda time: Policy.TimeBasedFilter(milliseconds(time)),
    "by-source": lambda _: Policy.DestinationOrder.BySourceTimestamp,
    "priority": lambda priority: Policy.TransportPriority(int(priority)),
    "xcdr2": lambda _: Policy.DataRepresentation(use_xcdrv2_representation=True),
    "xcdr1": lambda _: Policy.DataRepresentation(use_cdrv0_representation=True),
    "user": lambda text: Policy.Userdata(text.encode()),
}
GROUP_POLICIES = {
    "partition": lambda names: Policy.Partition(names.split(",")),
    "group": lambda text: Policy.Groupdata(text.encode()),
    "ordered": lambda _: Policy.PresentationAccessScope.Topic(False, True),
}
TOPIC_POLICIES = {"about": lambda text: Policy.Topicdata(text.encode())}


def parse(words):
    return {name: value for name, _, value in (word.partition("=") for word in words)}


def qos(table, options):
    return Qos(*(table[name](value) for name, value in options.items() if name in table))


class Puppet:
    def __init__(self, domain):
        self.participant = DomainParticipant(domain, qos=Qos(Policy.Userdata(b"puppet")))
        self.endpoints, self.kinds, self.samples, self.states_of, self.flooded = {}, {}, {}, {}, {}
        self.builtin = {}

    def _create(self, group, make, name, topic, words):
        options = {"blocking": "20000", "depth": "all", "autodispose": "no", **parse(words)}
        if "lossy" in options:
            del options["blocking"]
        self.kinds[name] = TYPES[options.pop("type", "track")]
        if unknown := set(options) - {*POLICIES, *GROUP_POLICIES, *TOPIC_POLICIES}:
            raise KeyError(unknown)
        topic = Topic(self.participant, topic, self.kinds[name], qos=qos(TOPIC_POLICIES, options))
        parent = group(self.participant, qos=qos(GROUP_POLICIES, options))
        self.endpoints[name] = make(parent, topic, qos=qos(POLICIES, options))
        self.samples[name], self.states_of[name] = [], {}

    def writer(self, name, topic, *options):
        self._create(Publisher, DataWriter, name, topic, options)

    def reader(self, name, topic, *options):
        self._create(Subscriber, DataReader, name, topic, options)

    def write(self, name, instance, seq, size="0", timestamp=None):
        sample = self.kinds[name](instance, int(seq), seq[-1] * int(size))
        self.endpoints[name].write(sample, timestamp=timestamp and int(timestamp))

    def dispose(self, name, instance):
        self.endpoints[name].dispose(Track(instance, 0, ""))

    def unregister(self, name, instance):
        self.endpoints[name].unregister_instance(Track(instance, 0, ""))

    def matches(self, name):
        kind = "publication" if isinstance(self.endpoints[name], DataWriter) else "subscription"
        return self.status(name, f"{kind}_matched", "current_count")

    def _take(self, name):
        for sample in self.endpoints[name].take(N=1000):
            info = sample.sample_info
            instance = sample.name if info.valid_data else getattr(sample.key_sample, "name", "")
            self.states_of[name][instance] = STATES.get(info.instance_state, "abandoned")
            if info.valid_data:
                intact = sample.text == str(sample.seq)[-1] * len(sample.text)
                self.samples[name].append((sample.name, sample.seq if intact else "damaged", len(sample.text), info))

    def seen(self, name):
        self._take(name)
        return " ".join(f"{instance}:{seq}" for instance, seq, *_ in self.samples[name])

    def states(self, name):
        self._take(name)
        return " ".join(f"{instance}:{state}" for instance, state in sorted(self.states_of[name].items()))

    def delete(self, name):
        self.endpoints.pop(name).__del__()

    def numbers(self, name):
        """The numbers that it has seen, with each run as FIRST-LAST."""
        self._take(name)
        runs = []
        for _, seq, *_ in self.samples[name]:
            if runs and runs[-1][1] + 1 == seq:
                runs[-1][1] = seq
            else:
                runs.append([seq, seq])
        return " ".join(f"{first}-{last}" for first, last in runs)

    def sizes(self, name):
        self._take(name)
        return " ".join(str(size) for _, _, size, _ in self.samples[name])

    def timestamps(self, name):
        self._take(name)
        return " ".join(str(info.source_timestamp) for *_, info in self.samples[name])

    def flood(self, name, first, last, size="0", pause="0", instances="1"):
        """Writes in the background, and tries again when the writer is held back."""

        def run():
            for seq in range(int(first), int(last) + 1):
                while self.flooded[name] != seq:
                    try:
                        self.write(name, f"k{seq % int(instances)}", str(seq), size)
                        self.flooded[name] = seq
                    except DDSException:
                        self.flooded[name + " blocked"] = 1
                select.select([], [], [], float(pause) / 1000)  # time.sleep fails under libfaketime

        self.flooded[name] = -1
        threading.Thread(target=run, daemon=True).start()

    def written(self, name):
        return self.flooded[name]

    def blocked(self, name):
        return self.flooded.get(name + " blocked", 0)

    def assert_liveliness(self):
        self.participant._dll_handle.dds_assert_liveliness(self.participant._ref)  # the binding has no method for it

    def acknowledged(self, name):
        return int(self.endpoints[name].wait_for_acks(milliseconds(5000)))

    def status(self, name, status, field):
        return getattr(getattr(self.endpoints[name], f"get_{status}_status")(), field)

    def change(self, name, *words):
        self.endpoints[name].set_qos(qos(POLICIES, parse(words)))

    def _announced(self, kind):
        if kind not in self.builtin:
            self.builtin[kind] = BuiltinDataReader(self.participant, kind)
        alive = [
            one for one in self.builtin[kind].read(N=1000) if one.sample_info.instance_state == InstanceState.Alive
        ]
        return [one for one in alive if getattr(one, "participant_key", None) != self.participant.guid]

    def _endpoints_of(self, topic):
        both = self._announced(BuiltinTopicDcpsPublication) + self._announced(BuiltinTopicDcpsSubscription)
        return [one for one in both if one.topic_name == topic]

    def announced(self, topic):
        """The user, topic and group data of others' endpoints, and the user data of their participants."""
        owners = {one.key: one.qos for one in self._announced(BuiltinTopicDcpsParticipant)}

        def data(one):
            policies = [one.qos[Policy.Userdata], one.qos[Policy.Topicdata], one.qos[Policy.Groupdata]]
            policies.append(owners.get(one.participant_key, Qos())[Policy.Userdata])
            return "/".join(policy.data.decode() if policy else "" for policy in policies)

        return " ".join(sorted(map(data, self._endpoints_of(topic))))

    def policies(self, topic):
        """Those that others' endpoints announce. A mirror has a property of its own."""
        announced = (repr(policy) for one in self._endpoints_of(topic) for policy in one.qos)
        return " ".join(policy for policy in announced if "Property" not in policy)

    def fields(self, topic):
        for one in self._endpoints_of(topic):
            return " ".join(get_types_for_typeid(self.participant, one.type_id, milliseconds(5000))[0].__annotations__)


if __name__ == "__main__":
    puppet = Puppet(int(sys.argv[1]))
    for line in sys.stdin:
        command, *arguments = line.split()
        answer = getattr(puppet, command)(*arguments)
        print("=", "" if answer is None else answer, flush=True)
