// The first commands of puppet.py, on the system's Fast DDS, which announces no type. `move` changes a partition.
#include <fastdds/dds/domain/DomainParticipant.hpp>
#include <fastdds/dds/domain/DomainParticipantFactory.hpp>
#include <fastdds/dds/publisher/DataWriter.hpp>
#include <fastdds/dds/publisher/Publisher.hpp>
#include <fastdds/dds/subscriber/DataReader.hpp>
#include <fastdds/dds/subscriber/SampleInfo.hpp>
#include <fastdds/dds/subscriber/Subscriber.hpp>
#include <fastdds/rtps/transport/UDPv4TransportDescriptor.h>
#include <iostream>
#include <sstream>

#include "trackPubSubTypes.h"

using namespace eprosima::fastdds::dds;

struct Endpoint {
  Publisher *publisher = nullptr;
  DataWriter *writer = nullptr;
  Subscriber *subscriber = nullptr;
  DataReader *reader = nullptr;
  std::string seen;
  std::map<InstanceHandle_t, std::string> names;
  std::map<std::string, std::string> states;

  void take() {
    test::Track track;
    for (SampleInfo info; reader->take_next_sample(&track, &info) == ReturnCode_t::RETCODE_OK;) {
      if (info.valid_data) {
        names[info.instance_handle] = track.name();
        seen += track.name() + ":" + std::to_string(track.seq()) + " ";
      }
      states[names[info.instance_handle]] = info.instance_state == ALIVE_INSTANCE_STATE ? "alive"
          : info.instance_state == NOT_ALIVE_DISPOSED_INSTANCE_STATE ? "disposed" : "abandoned";
    }
  }
};

template <typename Qos> static Qos configured(Qos qos, std::istream &words) {
  qos.reliability().kind = RELIABLE_RELIABILITY_QOS;
  qos.reliability().max_blocking_time = {20, 0};
  qos.durability().kind = VOLATILE_DURABILITY_QOS;
  qos.history().kind = KEEP_ALL_HISTORY_QOS;
  qos.data_sharing().off();
  qos.endpoint().history_memory_policy = eprosima::fastrtps::rtps::PREALLOCATED_WITH_REALLOC_MEMORY_MODE;
  for (std::string option; words >> option;) {
    if (option == "lossy") qos.reliability().kind = BEST_EFFORT_RELIABILITY_QOS;
    else if (option == "durable") qos.durability().kind = TRANSIENT_LOCAL_DURABILITY_QOS;
    else if (option.rfind("depth=", 0) == 0) qos.history().kind = KEEP_LAST_HISTORY_QOS, qos.history().depth = std::stoi(option.substr(6));
    else abort();
  }
  return qos;
}

template <typename Group> static void move(Group *group, const std::string &partition) {
  auto qos = group->get_qos();
  qos.partition().push_back(partition.c_str());
  group->set_qos(qos);
}

int main(int count, char **arguments) {
  // Hosts in namespaces share memory, which would bypass the network.
  DomainParticipantQos udp_only;
  udp_only.transport().use_builtin_transports = false;
  udp_only.transport().user_transports.push_back(std::make_shared<eprosima::fastdds::rtps::UDPv4TransportDescriptor>());
  DomainParticipant *participant = DomainParticipantFactory::get_instance()->create_participant(std::stoi(arguments[count - 1]), udp_only);
  TypeSupport type(new test::TrackPubSubType());
  type->auto_fill_type_information(false);
  type->auto_fill_type_object(false);
  type.register_type(participant);
  std::map<std::string, Topic *> topics;
  std::map<std::string, Endpoint> endpoints;

  for (std::string line; std::getline(std::cin, line);) {
    std::istringstream words(line);
    std::string command, name, subject, answer;
    words >> command >> name >> subject;
    Endpoint &self = endpoints[name];
    test::Track track;
    track.name(subject);
    if ((command == "writer" || command == "reader") && !topics[subject])
      topics[subject] = participant->create_topic(subject, type.get_type_name(), TOPIC_QOS_DEFAULT);
    if (command == "writer") {
      DataWriterQos qos = configured(DATAWRITER_QOS_DEFAULT, words);
      qos.writer_data_lifecycle().autodispose_unregistered_instances = false;
      qos.reliable_writer_qos().times.heartbeatPeriod = {0, 100000000};
      self.publisher = participant->create_publisher(PUBLISHER_QOS_DEFAULT);
      self.writer = self.publisher->create_datawriter(topics[subject], qos);
    } else if (command == "reader") {
      self.subscriber = participant->create_subscriber(SUBSCRIBER_QOS_DEFAULT);
      self.reader = self.subscriber->create_datareader(topics[subject], configured(DATAREADER_QOS_DEFAULT, words));
    } else if (command == "write") {
      size_t size = 0;
      words >> track.seq() >> size;
      track.text(std::string(size, std::to_string(track.seq()).back()));
      self.writer->write(&track);
    } else if (command == "dispose") {
      self.writer->dispose(&track, HANDLE_NIL);
    } else if (command == "unregister") {
      self.writer->unregister_instance(&track, HANDLE_NIL);
    } else if (command == "delete") {
      self.writer ? self.publisher->delete_datawriter(self.writer) : self.subscriber->delete_datareader(self.reader);
    } else if (command == "move") {
      self.writer ? move(self.publisher, subject) : move(self.subscriber, subject);
    } else if (command == "matches") {
      PublicationMatchedStatus readers;
      SubscriptionMatchedStatus writers;
      self.writer ? self.writer->get_publication_matched_status(readers) : self.reader->get_subscription_matched_status(writers);
      answer = std::to_string(readers.current_count + writers.current_count);
    } else if (command == "seen") {
      self.take();
      answer = self.seen;
    } else if (command == "states") {
      self.take();
      for (auto &[instance, state] : self.states) answer += instance + ":" + state + " ";
    } else {
      abort();
    }
    std::cout << "\n= " + answer + "\n" << std::flush;
  }
}
