"""Speaks the wire format of ROS 2 Humble on Cyclone's rmw, driven as puppet.py is. Usage: cyclone_rmw.py DOMAIN NODE

There, GIDs have 24 bytes; a request and its reply start with the client's id and a sequence number; and the two
endpoints of a client or a service are paired by an id in their user data.
"""

import random
import sys
import threading
import time
from dataclasses import dataclass

from cyclonedds.core import Policy, Qos
from cyclonedds.domain import DomainParticipant
from cyclonedds.idl import IdlStruct, types
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

RELIABLE = (Policy.Reliability.Reliable(10**10), Policy.History.KeepAll)


@dataclass
class Gid(IdlStruct, typename="rmw_dds_common::msg::dds_::Gid_"):
    data: types.array[types.uint8, 24]


@dataclass
class Node(IdlStruct, typename="rmw_dds_common::msg::dds_::NodeEntitiesInfo_"):
    namespace: str
    name: str
    readers: types.sequence[Gid]
    writers: types.sequence[Gid]


@dataclass
class Entities(IdlStruct, typename="rmw_dds_common::msg::dds_::ParticipantEntitiesInfo_"):
    gid: Gid
    nodes: types.sequence[Node]


@dataclass
class Request(IdlStruct, typename="test_msgs::srv::dds_::Double_Request_"):
    client: types.uint64
    seq: types.int64
    value: types.int64


@dataclass
class Reply(IdlStruct, typename="test_msgs::srv::dds_::Double_Response_"):
    client: types.uint64
    seq: types.int64
    value: types.int64


def gid(entity):
    return Gid(entity.guid.bytes + bytes(8))


def until(observe):
    deadline = time.monotonic() + 20
    while not (found := observe()):
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.005)
    return found


def user_data(endpoint):
    """Of the endpoints that it has matched."""
    if isinstance(endpoint, DataWriter):
        matched = map(endpoint.get_matched_subscription_data, endpoint.get_matched_subscriptions())
    else:
        matched = map(endpoint.get_matched_publication_data, endpoint.get_matched_publications())
    return {one.qos[Policy.Userdata].data for one in matched if one and Policy.Userdata in one.qos}


def valid(reader):
    return [sample for sample in reader.take(N=100) if sample.sample_info.valid_data]


class Puppet:
    def __init__(self, domain, name):
        self.participant = DomainParticipant(domain, qos=Qos(Policy.Userdata(b"enclave=/;")))
        self.node, self.others, self.endpoints = Node("/", name, [], []), {}, []
        topic = Topic(self.participant, "ros_discovery_info", Entities)
        latched = Qos(*RELIABLE, Policy.Durability.TransientLocal)
        self.announcer = DataWriter(self.participant, topic, latched)
        self.listener = DataReader(self.participant, topic, latched)
        self.announcer.write(Entities(gid(self.participant), [self.node]))

    def _pair(self, reads, writes, identity):
        qos = Qos(*RELIABLE, Policy.Userdata(identity))
        reader = DataReader(self.participant, Topic(self.participant, *reads), qos)
        writer = DataWriter(self.participant, Topic(self.participant, *writes), qos)
        self.endpoints += [reader, writer]
        self.node.readers.append(gid(reader))
        self.node.writers.append(gid(writer))
        self.announcer.write(Entities(gid(self.participant), [self.node]))
        return reader, writer

    def service(self, name):
        requests, replies = self._pair((f"rq{name}Request", Request), (f"rr{name}Reply", Reply), b"serviceid=1;")

        def serve():
            for _ in range(20_000):
                for request in valid(requests):
                    client = requests.get_matched_publication_data(request.sample_info.publication_handle)
                    until(lambda client=client: client.qos[Policy.Userdata].data in user_data(replies))
                    replies.write(Reply(request.client, request.seq, 2 * request.value))
                time.sleep(0.005)

        threading.Thread(target=serve, daemon=True).start()

    def call(self, name, first, count):
        client = random.getrandbits(63)
        identity = f"clientid={client};".encode()
        replies, requests = self._pair((f"rr{name}Reply", Reply), (f"rq{name}Request", Request), identity)
        until(lambda: user_data(replies) & user_data(requests))
        right = 0
        for seq, value in enumerate(range(int(first), int(first) + int(count))):
            requests.write(Request(client, seq, value))
            own = until(lambda: [reply for reply in valid(replies) if reply.client == client])
            right += own == [Reply(client, seq, 2 * value)]
        return right

    def nodes(self):
        self.others.update({bytes(sample.gid.data): sample.nodes for sample in valid(self.listener)})
        return " ".join(sorted(f"/{node.name}" for nodes in self.others.values() for node in nodes))


if __name__ == "__main__":
    puppet = Puppet(int(sys.argv[1]), sys.argv[2])
    for line in sys.stdin:
        command, *arguments = line.split()
        answer = getattr(puppet, command)(*arguments)
        print("=", "" if answer is None else answer, flush=True)
