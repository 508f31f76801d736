/* What other processes on the LAN announce: participants, endpoints, types and liveliness. */
#include "shim.h"

#include "dds/ddsi/ddsi_qosmatch.h"
#include "dds/ddsi/ddsi_typelib.h"
#include "ddsi__typelib.h"
#include "ddsi__typelookup.h"
#include "ddsi__xqos.h"

static const char *origin_of(const dds_qos_t *qos) {
  const char *origin;
  return ddsi_xqos_find_prop(qos, NQ_ORIGIN_PROPERTY, &origin) ? origin : NULL;
}

/* A mirror whose origin starts with a plus is in a routed domain, where it stands for an application to all. */
static bool is_closed(const dds_qos_t *qos) { return origin_of(qos) && *origin_of(qos) != '+'; }

bool nq_both_mirrors(const dds_qos_t *one, const dds_qos_t *other) { return is_closed(one) && is_closed(other); }

/* NULL for anything but another process's application endpoint. */
static const struct ddsi_proxy_endpoint_common *as_proxy(const struct ddsi_entity_common *entity) {
  if (entity->kind != DDSI_EK_PROXY_WRITER && entity->kind != DDSI_EK_PROXY_READER) return NULL;
  const struct ddsi_proxy_endpoint_common *proxy = &((const struct ddsi_generic_proxy_endpoint *)entity)->c;
  return ddsi_is_builtin_entityid(entity->guid.entityid, proxy->vendor) ? NULL : proxy;
}

static void notify(const struct ddsi_entity_common *entity, enum nq_notice notice) {
  nq_rust_notice(entity->gv->config.domainId, nq_guid_from(entity->guid), entity->iid, notice);
}

void nq_on_discovery(const struct ddsi_entity_common *entity, bool alive) {
  const struct ddsi_proxy_endpoint_common *proxy = as_proxy(entity);
  if (entity->kind == DDSI_EK_PROXY_PARTICIPANT && !alive) {
    notify(entity, NQ_GONE);
  } else if (entity->kind == DDSI_EK_PROXY_PARTICIPANT) {
    const dds_qos_t *qos = &((const struct ddsi_proxy_participant *)entity)->plist->qos;
    const nq_span data = qos->present & DDSI_QP_USER_DATA ? (nq_span){qos->user_data.value, qos->user_data.length} : (nq_span){0};
    nq_rust_participant(entity->gv->config.domainId, nq_guid_from(entity->guid), data);
  } else if (proxy && alive) {
    nq_endpoint endpoint = {
        .topic = proxy->xqos->topic_name,
        .type_name = proxy->xqos->type_name,
        .origin = origin_of(proxy->xqos),
        .keyed = ddsi_is_keyed_endpoint_entityid(entity->guid.entityid),
    };
    nq_qos_read(&endpoint.qos, proxy->xqos, proxy->vendor);
    nq_rust_endpoint(entity->gv->config.domainId, nq_guid_from(entity->guid), entity->iid, &endpoint);
  }
}

void nq_on_endpoint_gone(const struct ddsi_entity_common *entity) {
  if (as_proxy(entity)) notify(entity, NQ_GONE);
}

/* A writer that is being deleted is first declared not alive, which is no news of its liveliness. */
void nq_on_liveliness(const struct ddsi_proxy_writer *writer) {
  if (as_proxy(&writer->e) && ddsi_entidx_lookup_proxy_writer_guid(writer->e.gv->entity_index, &writer->e.guid))
    notify(&writer->e, writer->alive ? NQ_ALIVE : NQ_NOT_ALIVE);
}

/* Every sample asserts its participant, so a run of assertions is reported once a millisecond. */
void nq_on_assertion(const struct ddsi_entity_common *entity) {
  static _Thread_local struct { uint64_t id; int64_t at; } last;
  const int64_t now = ddsrt_time_monotonic().v;
  if (last.id == entity->iid && now - last.at < DDS_MSECS(1)) return;
  last.id = entity->iid;
  last.at = now;
  notify(entity, NQ_ASSERTED);
}

static struct ddsi_entity_common *find(const nq_domain *domain, const ddsi_guid_t *guid) {
  return ddsi_entidx_lookup_guid_untyped(domain->gv->entity_index, guid);
}

/* False while the definition is on its way. An endpoint without one counts as done. */
bool nq_definition_fetch(const nq_domain *domain, nq_guid guid, bool ask, void *out) {
  const ddsi_guid_t id = nq_guid_to(guid);
  bool done = true;
  nq_enter(domain);
  const struct ddsi_entity_common *entity = find(domain, &id);
  const struct ddsi_proxy_endpoint_common *proxy = entity ? as_proxy(entity) : NULL;
  const struct ddsi_type *type = proxy && proxy->type_pair ? proxy->type_pair->complete : NULL;
  if (type && ddsi_type_resolved(domain->gv, type, DDSI_TYPE_INCLUDE_DEPS)) {
    unsigned char *information = NULL, *mapping = NULL;
    uint32_t information_size, mapping_size;
    if (ddsi_type_get_typeinfo_ser(domain->gv, type, &information, &information_size) == DDS_RETCODE_OK &&
        ddsi_type_get_typemap_ser(domain->gv, type, &mapping, &mapping_size) == DDS_RETCODE_OK)
      nq_rust_definition(out, (nq_span){information, information_size}, (nq_span){mapping, mapping_size});
    ddsrt_free(information);
    ddsrt_free(mapping);
  } else if (type) {
    done = false;
    if (ask)
      (void)ddsi_tl_request_type(domain->gv, ddsi_type_pair_complete_id(proxy->type_pair), &proxy->proxypp->e.guid,
                                 DDSI_TYPE_INCLUDE_DEPS);
  }
  nq_leave();
  return done;
}

static bool still_match(struct ddsi_entity_common *reader, const dds_qos_t *requested, struct ddsi_entity_common *writer,
                        const dds_qos_t *offered) {
  dds_qos_policy_id_t reason;
  bool unused[2];
  struct ddsi_entity_common *first = reader < writer ? reader : writer, *second = reader < writer ? writer : reader;
  ddsrt_mutex_lock(&first->qos_lock);
  ddsrt_mutex_lock(&second->qos_lock);
  const bool match = ddsi_qos_match_mask_p(reader->gv, requested, offered, DDSI_QP_RXO_MASK | DDSI_QP_PARTITION, &reason,
                                           NULL, NULL, &unused[0], &unused[1]);
  ddsrt_mutex_unlock(&second->qos_lock);
  ddsrt_mutex_unlock(&first->qos_lock);
  return match;
}

static void part_if_incompatible(struct ddsi_entity_common *own, struct ddsi_entity_common *other) {
  if (own->kind == DDSI_EK_WRITER) {
    struct ddsi_writer *writer = (struct ddsi_writer *)own;
    struct ddsi_proxy_reader *reader = (struct ddsi_proxy_reader *)other;
    if (still_match(other, reader->c.xqos, own, writer->xqos)) return;
    ddsi_writer_drop_connection(&own->guid, reader);
    ddsi_proxy_reader_drop_connection(&other->guid, writer);
  } else {
    struct ddsi_reader *reader = (struct ddsi_reader *)own;
    struct ddsi_proxy_writer *writer = (struct ddsi_proxy_writer *)other;
    if (still_match(own, reader->xqos, other, writer->c.xqos)) return;
    ddsi_proxy_writer_drop_connection(&other->guid, reader);
    ddsi_reader_drop_connection(&own->guid, writer);
  }
}

static void part_from_incompatible(struct ddsi_entity_common *entity, const char *topic, enum ddsi_entity_kind kind) {
  struct ddsi_entity_enum others;
  struct ddsi_match_entities_range_key end;
  struct ddsi_entity_common *other;
  ddsi_entidx_enum_init_topic(&others, entity->gv->entity_index, kind, topic, &end);
  while ((other = ddsi_entidx_enum_next_max(&others, &end)) != NULL) {
    if (as_proxy(entity)) part_if_incompatible(other, entity);
    else part_if_incompatible(entity, other);
  }
  ddsi_entidx_enum_fini(&others);
}

/* After a change of QoS, ends the matches that no longer hold and makes those that now do. */
void nq_endpoint_rematch(const nq_domain *domain, nq_guid guid) {
  const ddsi_guid_t id = nq_guid_to(guid);
  const ddsrt_mtime_t now = ddsrt_time_monotonic();
  nq_enter(domain);
  struct ddsi_entity_common *entity = find(domain, &id);
  if (entity && entity->kind == DDSI_EK_WRITER) {
    part_from_incompatible(entity, ((struct ddsi_writer *)entity)->xqos->topic_name, DDSI_EK_PROXY_READER);
    ddsi_match_writer_with_proxy_readers((struct ddsi_writer *)entity, now);
  } else if (entity && entity->kind == DDSI_EK_READER) {
    part_from_incompatible(entity, ((struct ddsi_reader *)entity)->xqos->topic_name, DDSI_EK_PROXY_WRITER);
    ddsi_match_reader_with_proxy_writers((struct ddsi_reader *)entity, now);
  } else if (entity && entity->kind == DDSI_EK_PROXY_WRITER) {
    part_from_incompatible(entity, as_proxy(entity)->xqos->topic_name, DDSI_EK_READER);
    ddsi_match_proxy_writer_with_readers((struct ddsi_proxy_writer *)entity, now);
  } else if (entity && entity->kind == DDSI_EK_PROXY_READER) {
    part_from_incompatible(entity, as_proxy(entity)->xqos->topic_name, DDSI_EK_WRITER);
    ddsi_match_proxy_reader_with_writers((struct ddsi_proxy_reader *)entity, now);
  }
  nq_leave();
}

int32_t nq_endpoint_set_qos(const nq_domain *domain, nq_guid guid, const nq_qos *wanted) {
  const ddsi_guid_t id = nq_guid_to(guid);
  nq_enter(domain);
  struct ddsi_entity_common *entity = find(domain, &id);
  dds_qos_t *qos = entity ? nq_qos_create(domain, wanted, NULL, entity->kind == DDSI_EK_WRITER) : NULL;
  if (qos && entity->kind == DDSI_EK_WRITER) ddsi_update_writer_qos((struct ddsi_writer *)entity, qos);
  if (qos && entity->kind == DDSI_EK_READER) ddsi_update_reader_qos((struct ddsi_reader *)entity, qos);
  nq_leave();
  if (!qos) return DDS_RETCODE_INCONSISTENT_POLICY;
  dds_delete_qos(qos);
  nq_endpoint_rematch(domain, guid);
  return DDS_RETCODE_OK;
}
