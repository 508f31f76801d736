/* Between Cyclone's QoS and the flat form that Rust sees. */
#include "shim.h"

static int32_t depth_of(dds_history_qospolicy_t history) {
  return history.kind == DDS_HISTORY_KEEP_ALL ? 0 : history.depth;
}

static dds_history_kind_t kind_of(int32_t depth) { return depth == 0 ? DDS_HISTORY_KEEP_ALL : DDS_HISTORY_KEEP_LAST; }

/* Cyclone omits a default from its announcements. From another vendor, the default means that it said nothing. */
static int32_t announced(int32_t depth, ddsi_vendorid_t vendor) {
  return depth == 1 && !ddsi_vendor_is_eclipse(vendor) ? -1 : depth;
}

#define HAS(policy) ((from->present & DDSI_QP_##policy) != 0)
#define OCTETS(policy, field) (HAS(policy) ? (nq_span){from->field.value, from->field.length} : (nq_span){0})

/* The result points into `from`, into which discovery has merged the defaults for its kind of endpoint. */
void nq_qos_read(nq_qos *to, const dds_qos_t *from, ddsi_vendorid_t vendor) {
  const dds_type_consistency_enforcement_qospolicy_t *types = &from->type_consistency;
  *to = (nq_qos){
      .deadline = from->deadline.deadline,
      .latency_budget = from->latency_budget.duration,
      .lease = from->liveliness.lease_duration,
      .lifespan = HAS(LIFESPAN) ? from->lifespan.duration : DDS_INFINITY,
      .separation = HAS(TIME_BASED_FILTER) ? from->time_based_filter.minimum_separation : 0,
      .max_blocking = from->reliability.max_blocking_time,
      .durability = (int32_t)from->durability.kind,
      .liveliness = (int32_t)from->liveliness.kind,
      .scope = (int32_t)from->presentation.access_scope,
      .strength = HAS(OWNERSHIP_STRENGTH) ? from->ownership_strength.value : 0,
      .priority = HAS(TRANSPORT_PRIORITY) ? from->transport_priority.value : 0,
      .depth = announced(depth_of(from->history), vendor),
      .durable_depth = announced(HAS(DURABILITY_SERVICE) ? depth_of(from->durability_service.history) : 1, vendor),
      .reliable = from->reliability.kind == DDS_RELIABILITY_RELIABLE,
      .by_source = from->destination_order.kind == DDS_DESTINATIONORDER_BY_SOURCE_TIMESTAMP,
      .exclusive = from->ownership.kind == DDS_OWNERSHIP_EXCLUSIVE,
      .coherent = from->presentation.coherent_access,
      .ordered = from->presentation.ordered_access,
      .autodispose = HAS(ADLINK_WRITER_DATA_LIFECYCLE) && from->writer_data_lifecycle.autodispose_unregistered_instances,
      .name = HAS(ENTITY_NAME) ? from->entity_name : NULL,
      .user_data = OCTETS(USER_DATA, user_data),
      .topic_data = OCTETS(TOPIC_DATA, topic_data),
      .group_data = OCTETS(GROUP_DATA, group_data),
  };
  if (HAS(PARTITION)) {
    to->partition_count = from->partition.n;
    to->partitions = (const char *const *)from->partition.strs;
  }
  if (HAS(DATA_REPRESENTATION)) {
    to->representation_count = from->data_representation.value.n;
    to->representations = from->data_representation.value.ids;
  }
  if (HAS(TYPE_CONSISTENCY_ENFORCEMENT))
    to->consistency = 1u | (types->kind == DDS_TYPE_CONSISTENCY_ALLOW_TYPE_COERCION) << 1 |
                      types->ignore_sequence_bounds << 2 | types->ignore_string_bounds << 3 |
                      types->ignore_member_names << 4 | types->prevent_type_widening << 5 |
                      types->force_type_validation << 6;
}

/* NULL if the policies are inconsistent. */
dds_qos_t *nq_qos_create(const nq_domain *domain, const nq_qos *from, const char *origin, bool writer) {
  dds_qos_t *qos = dds_create_qos();
  dds_qset_reliability(qos, from->reliable ? DDS_RELIABILITY_RELIABLE : DDS_RELIABILITY_BEST_EFFORT, from->max_blocking);
  dds_qset_durability(qos, (dds_durability_kind_t)from->durability);
  dds_qset_deadline(qos, from->deadline);
  dds_qset_latency_budget(qos, from->latency_budget);
  dds_qset_liveliness(qos, (dds_liveliness_kind_t)from->liveliness, from->lease);
  dds_qset_destination_order(qos, from->by_source ? DDS_DESTINATIONORDER_BY_SOURCE_TIMESTAMP
                                                  : DDS_DESTINATIONORDER_BY_RECEPTION_TIMESTAMP);
  dds_qset_ownership(qos, from->exclusive ? DDS_OWNERSHIP_EXCLUSIVE : DDS_OWNERSHIP_SHARED);
  dds_qset_presentation(qos, (dds_presentation_access_scope_kind_t)from->scope, from->coherent, from->ordered);
  dds_qset_history(qos, kind_of(from->depth), from->depth > 0 ? from->depth : 1);
  if (from->priority) dds_qset_transport_priority(qos, from->priority);
  dds_qset_partition(qos, from->partition_count, (const char **)from->partitions);
  dds_qset_userdata(qos, from->user_data.data, from->user_data.length);
  dds_qset_topicdata(qos, from->topic_data.data, from->topic_data.length);
  dds_qset_groupdata(qos, from->group_data.data, from->group_data.length);
  dds_qset_ignorelocal(qos, DDS_IGNORELOCAL_PROCESS);
  if (from->representation_count) dds_qset_data_representation(qos, from->representation_count, from->representations);
  if (from->name) dds_qset_entity_name(qos, from->name);
  if (origin) (void)ddsi_xqos_add_property_if_unset(qos, true, NQ_ORIGIN_PROPERTY, origin);
  if (writer) {
    dds_qset_lifespan(qos, from->lifespan);
    dds_qset_ownership_strength(qos, from->strength);
    dds_qset_writer_data_lifecycle(qos, from->autodispose);
    dds_qset_durability_service(qos, 0, kind_of(from->durable_depth), from->durable_depth > 0 ? from->durable_depth : 1,
                                DDS_LENGTH_UNLIMITED, DDS_LENGTH_UNLIMITED, DDS_LENGTH_UNLIMITED);
  } else {
    const uint32_t bits = from->consistency;
    dds_qset_time_based_filter(qos, from->separation);
    if (bits & 1)
      dds_qset_type_consistency(qos, bits & 2 ? DDS_TYPE_CONSISTENCY_ALLOW_TYPE_COERCION : DDS_TYPE_CONSISTENCY_DISALLOW_TYPE_COERCION,
                                bits & 4, bits & 8, bits & 16, bits & 32, bits & 64);
  }
  ddsi_xqos_mergein_missing(qos, writer ? &ddsi_default_qos_writer : &ddsi_default_qos_reader, ~(uint64_t)0);
  if (ddsi_xqos_valid(&domain->gv->logconfig, qos) == DDS_RETCODE_OK) return qos;
  dds_delete_qos(qos);
  return NULL;
}
