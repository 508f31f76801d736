/* A reader without a cache: every sample goes straight to a sink in Rust, on the receiving thread. */
#include "shim.h"

#include "dds/ddsi/ddsi_rhc.h"
#include "dds/ddsi/ddsi_xevent.h"
#include "ddsi__proxy_endpoint.h"
#include "ddsi__radmin.h"

typedef struct {
  struct ddsi_rhc base;
  struct ddsi_domaingv *gv;
  void *sink;
} tap;

/* Delivery is synchronous (see the configuration in domain.rs), so the writer's lock is held here. */
static bool store(struct ddsi_rhc *cache, const struct ddsi_writer_info *writer, struct ddsi_serdata *sample,
                  struct ddsi_tkmap_instance *instance) {
  const tap *self = (const tap *)cache;
  nq_sample *view = (nq_sample *)nq_sample_view(sample);
  /* Readers share the sample, and Rust may read it from the first store on. */
  if (view->status != (sample->statusinfo & 3)) view->status = sample->statusinfo & 3;
  if (view->timestamp != sample->timestamp.v) view->timestamp = sample->timestamp.v;
  if (!nq_rust_store(self->sink, writer->iid, ddsi_serdata_ref(sample))) {
    struct ddsi_proxy_writer *proxy = ddsi_entidx_lookup_proxy_writer_guid(self->gv->entity_index, &writer->guid);
    if (proxy && proxy->n_reliable_readers > 0) proxy->nq_paused = true;
  }
  return true;
}

static void ignore_writer(struct ddsi_rhc *cache, const struct ddsi_writer_info *writer) {}
static void ignore_ownership(struct ddsi_rhc *cache, const uint64_t writer) {}

static void free_tap(struct ddsi_rhc *cache) {
  nq_rust_free_sink(((tap *)cache)->sink);
  ddsrt_free(cache);
}

static const struct ddsi_rhc_ops tap_ops = {store, ignore_writer, ignore_ownership, free_tap};

static void on_status(void *cache, const ddsi_status_cb_data_t *status) {
  if (status == NULL)
    free_tap(cache);
  else if (status->raw_status_id == DDS_SUBSCRIPTION_MATCHED_STATUS_ID && !status->add)
    nq_rust_unmatched(((tap *)cache)->sink, status->handle);
}

static bool is_application(const struct ddsi_proxy_writer *writer) {
  return !ddsi_is_builtin_entityid(writer->e.guid.entityid, writer->c.vendor);
}

bool nq_is_fastdds_writer(const struct ddsi_proxy_writer *writer) {
  return ddsi_vendor_is_eprosima(writer->c.vendor) && is_application(writer);
}

/* Before its first heartbeat, nobody knows where a reliable writer's readers start. */
bool nq_accepts_data(const struct ddsi_proxy_writer *writer) {
  const bool early = !writer->have_seen_heartbeat && writer->n_reliable_readers > 0 && nq_is_fastdds_writer(writer);
  return !writer->nq_paused && !early;
}

bool nq_meant_for_another(const struct ddsi_proxy_writer *writer, const struct ddsi_guid *destination,
                          const struct ddsi_guid *reader) {
  static const ddsi_guid_prefix_t anyone;
  if (!is_application(writer) || destination->entityid.u == DDSI_ENTITYID_UNKNOWN) return false;
  return destination->entityid.u != reader->entityid.u ||
         (memcmp(&destination->prefix, &anyone, sizeof anyone) && memcmp(&destination->prefix, &reader->prefix, sizeof anyone));
}

/* What a late reader is told to skip, a reader that came earlier may still be waiting for. */
bool nq_gap_is_private(const struct ddsi_proxy_writer *writer, const struct ddsi_pwr_rd_match *match) {
  return match && match->in_sync == PRMSS_OUT_OF_SYNC && is_application(writer) &&
         writer->n_reliable_readers > writer->n_readers_out_of_sync;
}

void nq_on_caught_up(struct ddsi_proxy_writer *writer, const struct ddsi_guid *guid) {
  const struct ddsi_reader *reader = ddsi_entidx_lookup_reader_guid(writer->e.gv->entity_index, guid);
  if (reader && reader->rhc && reader->rhc->ops == &tap_ops)
    nq_rust_caught_up(((tap *)reader->rhc)->sink, writer->e.iid, ddsi_reorder_next_seq(writer->reorder) - 1);
}

/* Asks at once for what was discarded during the pause. */
void nq_writer_resume(const nq_domain *domain, nq_guid guid) {
  const ddsi_guid_t id = nq_guid_to(guid);
  nq_enter(domain);
  struct ddsi_proxy_writer *writer = ddsi_entidx_lookup_proxy_writer_guid(domain->gv->entity_index, &id);
  if (writer) {
    ddsrt_mutex_lock(&writer->e.lock);
    ddsrt_avl_iter_t at;
    struct ddsi_pwr_rd_match *match = ddsrt_avl_iter_first(&ddsi_pwr_readers_treedef, &writer->readers, &at);
    for (; match && writer->nq_paused; match = ddsrt_avl_iter_next(&at)) {
      if (!match->acknack_xevent) continue;
      match->heartbeat_since_ack = match->ack_requested = match->directed_heartbeat = 1;
      match->nack_sent_on_nackdelay = 0;
      match->t_last_nack.v = match->t_last_ack.v = 0;
      (void)ddsi_resched_xevent_if_earlier(match->acknack_xevent, ddsrt_time_monotonic());
    }
    writer->nq_paused = false;
    ddsrt_mutex_unlock(&writer->e.lock);
  }
  nq_leave();
}

/* Owns `sink` from here on, also when it fails. `guid` comes in as the participant's. */
int32_t nq_reader_create(const nq_domain *domain, nq_guid *guid, const nq_endpoint *endpoint, void *sink) {
  ddsi_guid_t id = nq_guid_to(*guid);
  tap *self = ddsrt_malloc(sizeof *self);
  *self = (tap){{&tap_ops}, domain->gv, sink};
  nq_enter(domain);
  struct ddsi_participant *participant = ddsi_entidx_lookup_participant_guid(domain->gv->entity_index, &id);
  dds_qos_t *qos = nq_qos_create(domain, &endpoint->qos, endpoint->origin, false);
  struct ddsi_sertype *type = nq_type_create(domain->gv, endpoint);
  dds_return_t result = !qos ? DDS_RETCODE_INCONSISTENT_POLICY : !type ? DDS_RETCODE_BAD_PARAMETER
                                                                       : ddsi_generate_reader_guid(&id, participant, type);
  if (result == DDS_RETCODE_OK)
    result = ddsi_new_reader(NULL, &id, NULL, participant, endpoint->topic, type, qos, &self->base, on_status, self, NULL);
  if (result != DDS_RETCODE_OK) free_tap(&self->base);
  if (type) ddsi_sertype_unref(type);
  nq_leave();
  dds_delete_qos(qos);
  *guid = nq_guid_from(id);
  return result;
}

void nq_reader_delete(const nq_domain *domain, nq_guid guid) {
  const ddsi_guid_t id = nq_guid_to(guid);
  nq_enter(domain);
  (void)ddsi_delete_reader(domain->gv, &id);
  nq_leave();
}
