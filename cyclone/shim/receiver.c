/* Reads a domain's data sockets on the caller's thread, and acknowledges what they brought. */
#include "shim.h"

#include "ddsi__proxy_endpoint.h"
#include "ddsi__radmin.h"
#include "ddsi__tran.h"
#include "ddsi__xmsg.h"

/* Cyclone's own thread sends any acknowledgements beyond this many. */
enum { MOST_OWED = 32 };

struct nq_receiver {
  struct ddsi_rbufpool *buffers;
  struct { ddsi_guid_t writer, reader; } owed[MOST_OWED];
  size_t owed_count;
};

static _Thread_local struct nq_receiver *at_work;

struct nq_receiver *nq_receiver_create(const struct ddsi_domaingv *gv) {
  struct nq_receiver *self = ddsrt_calloc(1, sizeof *self);
  self->buffers = ddsi_rbufpool_new(&gv->logconfig, gv->config.rbuf_size, gv->config.rmsg_chunk_size);
  return self;
}

/* Cyclone holds parts of the buffers until its domain is deleted. */
void nq_receiver_free(struct nq_receiver *self) {
  ddsi_rbufpool_free(self->buffers);
  ddsrt_free(self);
}

static struct ddsi_tran_conn *data_socket(const struct ddsi_domaingv *gv, bool multicast) {
  if (!gv->m_factory->m_connless || (multicast && gv->data_conn_mc == gv->data_conn_uc)) return NULL;
  return multicast ? gv->data_conn_mc : gv->data_conn_uc;
}

bool nq_is_data_socket(const struct ddsi_tran_conn *socket) {
  return socket && (socket == data_socket(socket->m_base.gv, false) || socket == data_socket(socket->m_base.gv, true));
}

/* Negative if there is none. */
int32_t nq_data_socket(const nq_domain *domain, bool multicast) {
  struct ddsi_tran_conn *socket = data_socket(domain->gv, multicast);
  return socket ? ddsi_conn_handle(socket) : -1;
}

bool nq_takes_over_ack(const struct ddsi_proxy_writer *writer, const struct ddsi_pwr_rd_match *match) {
  if (!at_work || at_work->owed_count == MOST_OWED) return false;
  at_work->owed[at_work->owed_count].writer = writer->e.guid;
  at_work->owed[at_work->owed_count++].reader = match->rd_guid;
  return true;
}

/* Each says what holds now. One that was owed twice is sent once, and a writer that has been paused since gets none. */
static void acknowledge(const nq_domain *domain) {
  struct nq_receiver *self = domain->receiver;
  struct ddsi_xpack *packet = ddsi_xpack_new(domain->gv, false);
  nq_enter(domain);
  for (size_t at = 0; at < self->owed_count; at++) {
    struct ddsi_proxy_writer *writer = ddsi_entidx_lookup_proxy_writer_guid(domain->gv->entity_index, &self->owed[at].writer);
    if (!writer) continue;
    ddsrt_mutex_lock(&writer->e.lock);
    struct ddsi_pwr_rd_match *match = ddsrt_avl_lookup(&ddsi_pwr_readers_treedef, &writer->readers, &self->owed[at].reader);
    const bool is_due = match && match->acknack_xevent && writer->have_seen_heartbeat && !writer->nq_paused;
    struct ddsi_xmsg *message = is_due ? nq_make_acknack(writer, match) : NULL;
    ddsrt_mutex_unlock(&writer->e.lock);
    if (message) ddsi_xpack_addmsg(packet, message, 0);
  }
  self->owed_count = 0;
  ddsi_xpack_send(packet, true);
  nq_leave();
  ddsi_xpack_free(packet);
}

/* Takes in waiting packets, `most` at the most, and returns how many. Calls for one domain do not overlap.
 * A call for just one packet that gets it leaves the acknowledgements to the next call, so that the sample goes first. */
uint32_t nq_receive(const nq_domain *domain, bool multicast, uint32_t most) {
  struct nq_receiver *self = at_work = domain->receiver;
  uint32_t count = 0;
  /* Cyclone expects this thread to know its domain. */
  nq_enter(domain);
  nq_leave();
  while (count < most && nq_do_packet(domain->gv, data_socket(domain->gv, multicast), self->buffers)) count++;
  at_work = NULL;
  if (self->owed_count > 0 && (most > 1 || count == 0)) acknowledge(domain);
  return count;
}
