/* A writer that keeps the sequence numbers it is given, and whose cache lives in Rust.
 *
 * A mirror stores no history. Each of its readers has a floor, the last sequence number that is not for it. Until
 * the far writer has said where that is, the floor is WAITING and the reader gets no answer. */
#include "shim.h"

#include "dds/ddsi/ddsi_transmit.h"
#include "dds/ddsi/ddsi_whc.h"
#include "dds/ddsi/ddsi_xevent.h"
#include "ddsi__hbcontrol.h"
#include "ddsi__receive.h"
#include "ddsi__transmit.h"
#include "ddsi__xevent.h"
#include "ddsi__xmsg.h"

#define WAITING DDSI_MAX_SEQ_NUMBER

/* From half of this, Cyclone asks for acknowledgements too, which should be only when those that writer.rs asks for are
 * late. Beyond it, Cyclone would block. So the cache never admits to more, and the configuration keeps the mark up. */
enum { HIGH_WATER = 384 * 1024 };
/* Fast DDS walks through a GAP number by number, so it is moved further than this by a heartbeat. */
enum { LONGEST_GAP = 4096 };
enum admission { ADMITTED, NOT_MATCHED_YET, READER_GONE };

typedef struct {
  struct ddsi_whc base;
  const void *cache;
  const nq_domain *domain;
  struct ddsi_writer *writer;
  bool mirror;
} nq_writer;

static const nq_writer *own(const struct ddsi_whc *whc) { return (const nq_writer *)whc; }

/* A mirror always claims to hold everything: a waiting reader must not be told that its history is lost. */
static void cache_state(const struct ddsi_whc *whc, struct ddsi_whc_state *state) {
  const nq_extent extent = nq_rust_cache_extent(own(whc)->cache);
  const uint64_t last = own(whc)->mirror ? own(whc)->writer->seq : extent.last;
  *state = (struct ddsi_whc_state){own(whc)->mirror ? last != 0 : extent.first, last,
                                   extent.bytes < HIGH_WATER ? extent.bytes : HIGH_WATER};
}

static int cache_insert(struct ddsi_whc *whc, ddsi_seqno_t acknowledged, ddsi_seqno_t seq, ddsrt_mtime_t expiry,
                        struct ddsi_serdata *sample, struct ddsi_tkmap_instance *instance) {
  nq_rust_cache_limit_lag(own(whc)->cache);
  nq_rust_cache_insert(own(whc)->cache, acknowledged, ddsi_serdata_ref(sample));
  return 0;
}

static uint32_t cache_release(struct ddsi_whc *whc, ddsi_seqno_t acknowledged, struct ddsi_whc_state *state,
                              struct ddsi_whc_node **deferred) {
  nq_rust_cache_release(own(whc)->cache, acknowledged);
  cache_state(whc, state);
  *deferred = NULL;
  return 0;
}

static ddsi_seqno_t cache_next(const struct ddsi_whc *whc, ddsi_seqno_t seq) {
  const struct ddsi_serdata *sample = nq_rust_cache_find(own(whc)->cache, seq + 1);
  return sample ? nq_sample_view(sample)->seq : DDSI_MAX_SEQ_NUMBER;
}

/* The writer's lock is held for as long as the loan, and for every change to the cache. */
static bool cache_lend(const struct ddsi_whc *whc, ddsi_seqno_t seq, struct ddsi_whc_borrowed_sample *loan) {
  struct ddsi_serdata *sample = nq_rust_cache_find(own(whc)->cache, seq);
  *loan = (struct ddsi_whc_borrowed_sample){.seq = seq, .serdata = sample, .unacked = true};
  return sample && nq_sample_view(sample)->seq == seq;
}

static void cache_take_back(struct ddsi_whc *whc, struct ddsi_whc_borrowed_sample *loan, bool resent) {}
static void cache_free_deferred(struct ddsi_whc *whc, struct ddsi_whc_node *deferred) {}

static void cache_free(struct ddsi_whc *whc) {
  nq_rust_free_cache(own(whc)->cache);
  ddsrt_free(whc);
}

static const struct ddsi_whc_ops cache_ops = {
    .insert = cache_insert, .remove_acked_messages = cache_release, .free_deferred_free_list = cache_free_deferred,
    .get_state = cache_state, .next_seq = cache_next, .borrow_sample = cache_lend, .return_sample = cache_take_back,
    .free = cache_free,
};

#define EACH_MATCH(match, writer)                                                                             \
  for (struct ddsi_wr_prd_match *match = ddsrt_avl_find_min(&ddsi_wr_readers_treedef, &(writer)->readers); match; \
       match = ddsrt_avl_find_succ(&ddsi_wr_readers_treedef, &(writer)->readers, match))

static struct ddsi_proxy_reader *reader_of(const struct ddsi_writer *writer, const ddsi_guid_t *guid) {
  return ddsi_entidx_lookup_proxy_reader_guid(writer->e.gv->entity_index, guid);
}

static bool wants_history(const struct ddsi_proxy_reader *reader) {
  return reader->c.xqos->reliability.kind == DDS_RELIABILITY_RELIABLE &&
         reader->c.xqos->durability.kind != DDS_DURABILITY_VOLATILE;
}

/* With no reader admitted, the mirror's position is stale, and a heartbeat would make readers start from it. */
static void set_silent(struct ddsi_writer *writer, bool silent) {
  writer->test_suppress_heartbeat = writer->test_drop_outgoing_data = silent;
}

void nq_on_reader_matched(struct ddsi_writer *writer, const struct ddsi_proxy_reader *reader,
                          struct ddsi_wr_prd_match *match) {
  match->nq_floor = 0;
  if (writer->whc->ops != &cache_ops) return;
  if (!wants_history(reader)) match->nq_floor = writer->seq;
  if (!own(writer->whc)->mirror || !writer->reliable) return;
  bool flowing = false;
  EACH_MATCH(other, writer) flowing |= other->nq_floor != WAITING;
  if (!flowing || wants_history(reader)) match->seq = match->nq_floor = WAITING;
  set_silent(writer, !flowing);
}

static void send_heartbeat(struct ddsi_writer *writer, struct ddsi_proxy_reader *reader, uint64_t floor) {
  struct ddsi_whc_state state;
  cache_state(writer->whc, &state);
  /* Cyclone applies a heartbeat to all the readers in a process, whichever it names. */
  if (!ddsi_vendor_is_eclipse(reader->c.vendor)) state.min_seq = floor + 1;
  struct ddsi_xmsg *message = ddsi_xmsg_new(writer->e.gv->xmsgpool, &writer->e.guid, writer->c.pp, 0, DDSI_XMSG_KIND_CONTROL);
  ddsi_xmsg_setdst_prd(message, reader);
  ddsi_add_heartbeat(message, writer, &state, DDSI_HBC_ACK_REQ_YES, 0, reader->e.guid.entityid, 1);
  ddsi_qxev_msg(writer->evq, message);
}

bool nq_intercepts_acknack(struct ddsi_writer *writer, struct ddsi_proxy_reader *reader,
                           const struct ddsi_wr_prd_match *match, uint64_t base) {
  if (match->nq_floor == WAITING) return true;
  if (ddsi_vendor_is_eclipse(reader->c.vendor) || base + LONGEST_GAP > match->nq_floor) return false;
  send_heartbeat(writer, reader, match->nq_floor);
  return true;
}

static void start_at(struct ddsi_writer *writer, struct ddsi_wr_prd_match *match, uint64_t floor) {
  match->nq_floor = floor;
  if (match->is_reliable) match->seq = floor;
  ddsrt_avl_augment_update(&ddsi_wr_readers_treedef, match);
}

/* `samples` are in order, and none is beyond `upto`. */
uint32_t nq_writer_admit(const nq_writer *self, nq_guid guid, const nq_sample *samples, size_t count, uint64_t upto,
                         bool insist) {
  struct ddsi_writer *writer = self->writer;
  const ddsi_guid_t id = nq_guid_to(guid);
  nq_enter(self->domain);
  ddsrt_mutex_lock(&writer->e.lock);
  struct ddsi_wr_prd_match *match = ddsrt_avl_lookup(&ddsi_wr_readers_treedef, &writer->readers, &id);
  const enum admission result = match ? ADMITTED : reader_of(writer, &id) ? NOT_MATCHED_YET : READER_GONE;
  if (result != NOT_MATCHED_YET || insist) {
    const uint64_t position = writer->seq;
    const bool waited = match && match->nq_floor == WAITING;
    if (upto > position) writer->seq = upto;
    ddsi_writer_update_seq_xmit(writer, writer->seq);
    if (waited) start_at(writer, match, count ? samples[0].seq - 1 : writer->seq);
    for (size_t i = 0; i < count; i++)
      if (waited || samples[i].seq > position)
        nq_rust_cache_insert(self->cache, ddsi_writer_max_drop_seq(writer), nq_sample_create(writer->type, &samples[i]));
    EACH_MATCH(each, writer) {
      struct ddsi_proxy_reader *reader = reader_of(writer, &each->prd_guid);
      const bool waits = each->nq_floor == WAITING;
      if (!waits) set_silent(writer, false);
      /* Until a reliable Cyclone reader has had a heartbeat, the best-effort readers in its process get nothing. */
      const bool needs_heartbeat = reader && (waits ? waited && ddsi_vendor_is_eclipse(reader->c.vendor) : each == match || upto > position);
      if (each->is_reliable && needs_heartbeat) send_heartbeat(writer, reader, each->nq_floor);
    }
    if (writer->heartbeat_xevent) ddsi_writer_hbcontrol_note_asyncwrite(writer, ddsrt_time_monotonic());
  }
  ddsrt_mutex_unlock(&writer->e.lock);
  nq_leave();
  return result;
}

/* Tells readers at once about numbers that will never come; otherwise they would ask, and wait. */
static void skip_to(struct ddsi_writer *writer, struct ddsi_xpack *packet, uint64_t seq) {
  EACH_MATCH(match, writer) {
    struct ddsi_proxy_reader *reader = reader_of(writer, &match->prd_guid);
    if (!reader || !match->is_reliable || match->nq_floor == WAITING) continue;
    struct ddsi_gap_info gap = {.gapstart = writer->seq + 1, .gapend = seq};
    struct ddsi_xmsg *message = ddsi_gap_info_create_gap(writer, reader, &gap);
    if (message) ddsi_xpack_addmsg(packet, message, 0);
  }
  writer->seq = seq - 1;
  ddsi_writer_update_seq_xmit(writer, writer->seq);
}

/* False for a sample that is not beyond the last one. Calls for one writer do not overlap. */
bool nq_writer_write(const nq_writer *self, struct ddsi_xpack *packet, const nq_sample *sample) {
  struct ddsi_writer *writer = self->writer;
  if (sample->seq <= writer->seq) return false;
  nq_enter(self->domain);
  if (sample->seq > writer->seq + 1) {
    ddsrt_mutex_lock(&writer->e.lock);
    skip_to(writer, packet, sample->seq);
    ddsrt_mutex_unlock(&writer->e.lock);
  }
  (void)ddsi_write_sample_gc(ddsi_lookup_thread_state(), packet, writer, nq_sample_create(writer->type, sample),
                             self->domain->instance);
  nq_leave();
  return true;
}

void nq_writer_flush(const nq_writer *self, struct ddsi_xpack *packet, bool ask_for_acknowledgements) {
  struct ddsi_writer *writer = self->writer;
  nq_enter(self->domain);
  if (ask_for_acknowledgements && writer->reliable) {
    struct ddsi_whc_state state;
    ddsrt_mutex_lock(&writer->e.lock);
    cache_state(writer->whc, &state);
    struct ddsi_xmsg *message = writer->test_suppress_heartbeat ? NULL :
        ddsi_writer_hbcontrol_create_heartbeat(writer, &state, ddsrt_time_monotonic(), DDSI_HBC_ACK_REQ_YES, 1);
    ddsrt_mutex_unlock(&writer->e.lock);
    if (message) ddsi_xpack_addmsg(packet, message, 0);
  }
  ddsi_xpack_send(packet, true);
  nq_leave();
}

/* How far the quickest reader has got. A best-effort reader never lags. */
uint64_t nq_writer_best_acknowledged(const nq_writer *self, uint32_t *readers) {
  uint64_t best = 0;
  ddsrt_mutex_lock(&self->writer->e.lock);
  EACH_MATCH(match, self->writer) if (match->nq_floor != WAITING && match->seq > best) best = match->seq;
  *readers = self->writer->num_readers;
  ddsrt_mutex_unlock(&self->writer->e.lock);
  return best;
}

void nq_writer_assert(const nq_writer *self, struct ddsi_xpack *packet) {
  ddsrt_mutex_lock(&self->writer->e.lock);
  const bool silent = self->writer->test_suppress_heartbeat;
  ddsrt_mutex_unlock(&self->writer->e.lock);
  if (!silent) (void)ddsi_write_hb_liveliness(self->domain->gv, &self->writer->e.guid, packet);
}

/* Owns `cache` from here on, also when it fails. `guid` comes in as the participant's. */
int32_t nq_writer_create(const nq_domain *domain, nq_guid *guid, const nq_endpoint *endpoint, const void *cache,
                         bool mirror, nq_writer **out, struct ddsi_xpack **packet) {
  ddsi_guid_t id = nq_guid_to(*guid);
  nq_writer *self = *out = ddsrt_malloc(sizeof *self);
  *self = (nq_writer){{&cache_ops}, cache, domain, NULL, mirror};
  nq_enter(domain);
  struct ddsi_participant *participant = ddsi_entidx_lookup_participant_guid(domain->gv->entity_index, &id);
  dds_qos_t *qos = nq_qos_create(domain, &endpoint->qos, endpoint->origin, true);
  struct ddsi_sertype *type = nq_type_create(domain->gv, endpoint);
  dds_return_t result = !qos ? DDS_RETCODE_INCONSISTENT_POLICY : !type ? DDS_RETCODE_BAD_PARAMETER
                                                                       : ddsi_generate_writer_guid(&id, participant, type);
  if (result == DDS_RETCODE_OK)
    result = ddsi_new_writer(&self->writer, &id, NULL, participant, endpoint->topic, type, qos, &self->base, NULL, NULL, NULL);
  if (result == DDS_RETCODE_OK) {
    ddsrt_mutex_lock(&self->writer->e.lock);
    self->writer->whc_low = 0;
    self->writer->whc_high = HIGH_WATER;
    ddsrt_mutex_unlock(&self->writer->e.lock);
    *packet = ddsi_xpack_new(domain->gv, false);
  } else {
    cache_free(&self->base);
  }
  if (type) ddsi_sertype_unref(type);
  nq_leave();
  dds_delete_qos(qos);
  *guid = nq_guid_from(id);
  return result;
}

void nq_writer_delete(const nq_writer *self, struct ddsi_xpack *packet) {
  const nq_domain *domain = self->domain;
  const ddsi_guid_t id = self->writer->e.guid;
  nq_enter(domain);
  ddsi_xpack_send(packet, true);
  ddsi_xpack_free(packet);
  (void)ddsi_delete_writer_nolinger(domain->gv, &id);
  nq_leave();
}
