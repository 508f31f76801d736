"""A ROS 2 node on the default rmw, driven as puppet.py is. Usage: ros_puppet.py NAME"""

import sys
import threading
import time

import rclpy
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.action import ActionClient, ActionServer, CancelResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.executors import MultiThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String
from test_msgs.action import Fibonacci
from test_msgs.srv import BasicTypes

PATIENCE = 20


def profile(options):
    durable = DurabilityPolicy.TRANSIENT_LOCAL if "latched" in options else DurabilityPolicy.VOLATILE
    return QoSProfile(depth=1 if "latched" in options else 100, durability=durable)


def result(future, patience=PATIENCE):
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    if not done.wait(patience):
        raise TimeoutError("no answer")
    return future.result()


class Puppet:
    def __init__(self, node):
        self.node, self.publishers, self.messages, self.clients = node, {}, {}, {}
        self.calls, self.feedback, self.goal = 0, [], None
        node.declare_parameter("speed", 1)

    def publisher(self, topic, *options):
        self.publishers[topic] = self.node.create_publisher(String, topic, profile(options))

    def subscription(self, topic, *options):
        heard = self.messages[topic] = []
        self.node.create_subscription(String, topic, lambda message: heard.append(message.data), profile(options))

    def publish(self, topic, text, times="1"):
        self.publishers[topic].publish(String(data=text * int(times)))

    def subscribers(self, topic):
        return self.publishers[topic].get_subscription_count()

    def heard(self, topic):
        return " ".join(text if len(text) < 100 else f"({len(text)})" for text in self.messages[topic])

    def service(self, name):
        def double(request, response):
            self.calls += 1
            response.int64_value = 2 * request.int64_value
            return response

        self.node.create_service(BasicTypes, name, double)

    def served(self):
        return self.calls

    def _client(self, kind, name):
        if name not in self.clients:
            self.clients[name] = self.node.create_client(kind, name)
        if not self.clients[name].wait_for_service(PATIENCE):
            raise TimeoutError(f"no service {name}")
        return self.clients[name]

    def call(self, name, first, count):
        """How many of these calls get their own answer. A new client makes them, at once."""
        client = self._client(BasicTypes, name)
        numbers = range(int(first), int(first) + int(count))
        right = sum(result(client.call_async(BasicTypes.Request(int64_value=n))).int64_value == 2 * n for n in numbers)
        del self.clients[name]
        return right

    def set_speed(self, node, speed):
        request = SetParameters.Request(parameters=[Parameter("speed", value=int(speed)).to_parameter_msg()])
        return result(self._client(SetParameters, f"{node}/set_parameters").call_async(request)).results[0].successful

    def speed(self, node):
        request = GetParameters.Request(names=["speed"])
        return result(self._client(GetParameters, f"{node}/get_parameters").call_async(request)).values[0].integer_value

    def action(self, name):
        """Counts to the goal, ten steps a second."""

        def count(goal):
            for step in range(1, goal.request.order + 1):
                if goal.is_cancel_requested:
                    goal.canceled()
                    return Fibonacci.Result()
                goal.publish_feedback(Fibonacci.Feedback(sequence=[step]))
                time.sleep(0.1)
            goal.succeed()
            return Fibonacci.Result(sequence=[goal.request.order])

        group, accept = ReentrantCallbackGroup(), lambda _: CancelResponse.ACCEPT
        self.server = ActionServer(self.node, Fibonacci, name, count, callback_group=group, cancel_callback=accept)

    def start(self, name, steps):
        client = self.clients[name] = self.clients.get(name) or ActionClient(self.node, Fibonacci, name)
        if not client.wait_for_server(PATIENCE):
            raise TimeoutError(f"no action {name}")
        self.feedback.clear()
        self.goal = result(client.send_goal_async(Fibonacci.Goal(order=int(steps)), self.feedback.append))
        self.outcome = self.goal.get_result_async()

    def progressing(self):
        return bool(self.feedback)

    def cancel(self):
        return len(result(self.goal.cancel_goal_async()).goals_canceling)

    def finish(self, patience=PATIENCE):
        outcome = result(self.outcome, int(patience))
        return f"{({4: 'succeeded', 5: 'canceled'})[outcome.status]} {list(outcome.result.sequence)}"

    def nodes(self):
        return " ".join(
            sorted(f"{space.rstrip('/')}/{name}" for name, space in self.node.get_node_names_and_namespaces())
        )

    def offers(self, namespace, node):
        """A node's topics and services, without those that every node has."""
        found = self.node.get_publisher_names_and_types_by_node(node, namespace)
        found += self.node.get_service_names_and_types_by_node(node, namespace)
        return " ".join(sorted(name for name, (kind, *_) in found if kind.startswith(("std_", "test_"))))


if __name__ == "__main__":
    rclpy.init()
    puppet = Puppet(rclpy.create_node(sys.argv[1]))
    executor = MultiThreadedExecutor(3)
    executor.add_node(puppet.node)
    threading.Thread(target=executor.spin, daemon=True).start()
    for line in sys.stdin:
        command, *arguments = line.split()
        answer = getattr(puppet, command)(*arguments)
        print("=", "" if answer is None else answer, flush=True)
    executor.shutdown()
    puppet.node.destroy_node()
    rclpy.shutdown()
