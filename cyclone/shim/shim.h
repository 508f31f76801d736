/* What the shim's files share. The structures and the nq_rust_ functions have their twins in src/ffi.rs. */
#ifndef NQ_SHIM_H
#define NQ_SHIM_H

#include <stdlib.h>
#include <string.h>

#include "dds/dds.h"
#include "dds/ddsi/ddsi_domaingv.h"
#include "dds/ddsi/ddsi_endpoint.h"
#include "dds/ddsi/ddsi_entity_index.h"
#include "dds/ddsi/ddsi_participant.h"
#include "dds/ddsi/ddsi_proxy_endpoint.h"
#include "dds/ddsi/ddsi_proxy_participant.h"
#include "dds/ddsi/ddsi_serdata.h"
#include "dds/ddsi/ddsi_thread.h"
#include "dds/ddsrt/heap.h"
#include "dds/ddsrt/string.h"
#include "ddsi__endpoint.h"
#include "ddsi__endpoint_match.h"
#include "ddsi__entity.h"
#include "ddsi__entity_index.h"
#include "ddsi__vendor.h"
#include "hooks.h"

#define NQ_ORIGIN_PROPERTY "netqsip.origin"

typedef struct { uint8_t bytes[16]; } nq_guid;
typedef struct { const uint8_t *data; size_t length; } nq_span;

typedef struct {
  int64_t deadline, latency_budget, lease, lifespan, separation, max_blocking;
  int32_t durability, liveliness, scope, strength, priority;
  int32_t depth, durable_depth; /* 0 keeps all; -1 was not announced */
  uint32_t consistency, partition_count, representation_count;
  bool reliable, by_source, exclusive, coherent, ordered, autodispose;
  const char *const *partitions;
  const int16_t *representations;
  const char *name;
  nq_span user_data, topic_data, group_data;
} nq_qos;

typedef struct {
  const char *topic, *type_name, *origin;
  bool keyed;
  nq_span type_information, type_mapping;
  nq_qos qos;
} nq_endpoint;

typedef struct {
  uint64_t seq, related_seq;
  int64_t timestamp;
  uint8_t status;
  bool key_only, has_key, has_related;
  uint8_t key[16];
  nq_guid related;
  nq_span payload;
  const void *owner; /* of a payload in Rust's memory, or NULL */
} nq_sample;

typedef struct {
  dds_entity_t handle;
  struct ddsi_domaingv *gv;
  struct nq_receiver *receiver;
  struct ddsi_sertype *plain_type;
  struct ddsi_tkmap_instance *instance; /* all samples count as this one instance, so none is ever looked up */
} nq_domain;

typedef struct { uint64_t first, last, bytes; } nq_extent;

enum nq_notice { NQ_GONE, NQ_ASSERTED, NQ_ALIVE, NQ_NOT_ALIVE };

const void *nq_rust_keep_payload(const void *owner);
void nq_rust_free_payload(const void *owner);
void nq_rust_log(const char *text, size_t length);
void nq_rust_participant(uint32_t domain, nq_guid guid, nq_span user_data);
void nq_rust_endpoint(uint32_t domain, nq_guid guid, uint64_t id, const nq_endpoint *endpoint);
void nq_rust_notice(uint32_t domain, nq_guid guid, uint64_t id, uint32_t notice);
void nq_rust_definition(void *out, nq_span information, nq_span mapping);
bool nq_rust_store(void *sink, uint64_t writer, struct ddsi_serdata *sample);
void nq_rust_caught_up(void *sink, uint64_t writer, uint64_t upto);
void nq_rust_unmatched(void *sink, uint64_t writer);
void nq_rust_free_sink(void *sink);
void nq_rust_cache_insert(const void *cache, uint64_t acknowledged, struct ddsi_serdata *sample);
void nq_rust_cache_limit_lag(const void *cache);
void nq_rust_cache_release(const void *cache, uint64_t acknowledged);
struct ddsi_serdata *nq_rust_cache_find(const void *cache, uint64_t from);
nq_extent nq_rust_cache_extent(const void *cache);
void nq_rust_free_cache(const void *cache);

struct nq_receiver *nq_receiver_create(const struct ddsi_domaingv *gv);
void nq_receiver_free(struct nq_receiver *receiver);
void nq_qos_read(nq_qos *to, const dds_qos_t *from, ddsi_vendorid_t vendor);
dds_qos_t *nq_qos_create(const nq_domain *domain, const nq_qos *from, const char *origin, bool writer);
struct ddsi_sertype *nq_type_create(struct ddsi_domaingv *gv, const nq_endpoint *endpoint);
struct ddsi_serdata *nq_sample_create(const struct ddsi_sertype *type, const nq_sample *sample);
const nq_sample *nq_sample_view(const struct ddsi_serdata *sample);

static inline nq_guid nq_guid_from(ddsi_guid_t guid) {
  const ddsi_guid_t wire = ddsi_hton_guid(guid);
  nq_guid out;
  memcpy(&out, &wire, sizeof out);
  return out;
}

static inline ddsi_guid_t nq_guid_to(nq_guid guid) {
  ddsi_guid_t wire;
  memcpy(&wire, &guid, sizeof wire);
  return ddsi_ntoh_guid(wire);
}

/* Between these two, Cyclone frees no entity that the thread has looked up. */
static inline void nq_enter(const nq_domain *domain) { ddsi_thread_state_awake(ddsi_lookup_thread_state(), domain->gv); }
static inline void nq_leave(void) { ddsi_thread_state_asleep(ddsi_lookup_thread_state()); }

#endif
