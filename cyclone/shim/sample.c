/* A type whose samples are opaque bytes, with what the RTPS submessage said about them. */
#include "shim.h"

#include "dds/ddsi/ddsi_radmin.h"
#include "dds/ddsi/ddsi_typelib.h"
#include "dds/ddsi/ddsi_xt_typemap.h"
#include "ddsi__xmsg.h"

enum { PID_SENTINEL = 1, PID_KEY_HASH = 0x70, PID_RELATED = 0x83, PID_RELATED_FASTDDS = 0x800f, IDENTITY_SIZE = 24 };
enum { LEAST_BORROWED = 256 * 1024 };

typedef struct {
  struct ddsi_serdata base;
  nq_sample view;
  uint8_t payload[]; /* padded with zeros to a multiple of four */
} opaque_sample;

typedef struct {
  struct ddsi_sertype base;
  nq_span information, mapping;
} opaque_type;

static _Thread_local uint64_t seq_in_delivery;

void nq_on_delivery(uint64_t seq) { seq_in_delivery = seq; }

const nq_sample *nq_sample_view(const struct ddsi_serdata *sample) { return &((const opaque_sample *)sample)->view; }
void nq_sample_release(struct ddsi_serdata *sample) { ddsi_serdata_unref(sample); }

static opaque_sample *allocate(const struct ddsi_sertype *type, enum ddsi_serdata_kind kind, size_t size) {
  opaque_sample *sample = ddsrt_malloc(sizeof *sample + size + 3);
  ddsi_serdata_init(&sample->base, type, kind);
  sample->view = (nq_sample){.seq = seq_in_delivery, .key_only = kind != SDK_DATA, .payload = {sample->payload, size}};
  memset(sample->payload + size, 0, 3);
  return sample;
}

struct ddsi_serdata *nq_sample_create(const struct ddsi_sertype *type, const nq_sample *from) {
  const size_t size = from->payload.length;
  /* Cyclone reads up to a multiple of four, and a small payload could keep a large buffer alive. */
  const bool borrows = from->owner && size >= LEAST_BORROWED && size % 4 == 0;
  opaque_sample *sample = allocate(type, size == 0 ? SDK_EMPTY : from->key_only ? SDK_KEY : SDK_DATA, borrows ? 0 : size);
  sample->view = *from;
  sample->view.owner = borrows ? nq_rust_keep_payload(from->owner) : NULL;
  if (!borrows) sample->view.payload.data = size ? memcpy(sample->payload, from->payload.data, size) : sample->payload;
  sample->base.statusinfo = from->status;
  sample->base.timestamp.v = from->timestamp;
  return &sample->base;
}

static uint32_t number(const uint8_t *at, size_t size, bool little_endian) {
  uint32_t value = 0;
  for (size_t i = 0; i < size; i++) value = value << 8 | at[little_endian ? size - 1 - i : i];
  return value;
}

/* RTPS 9.4.5.3: the parameter list lies between octetsToInlineQos and the payload. */
static void read_inline_qos(nq_sample *view, const struct ddsi_rdata *first) {
  const uint8_t *submessage = DDSI_RMSG_PAYLOADOFF(first->rmsg, DDSI_RDATA_SUBMSG_OFF(first));
  const size_t end = DDSI_RDATA_PAYLOAD_OFF(first) - DDSI_RDATA_SUBMSG_OFF(first);
  const bool little = submessage[1] & 1;
  if (!(submessage[1] & 2)) return;
  for (size_t at = 8 + number(submessage + 6, 2, little); at + 4 <= end;) {
    const uint32_t id = number(submessage + at, 2, little), length = number(submessage + at + 2, 2, little);
    const uint8_t *value = submessage + at + 4;
    if (id == PID_SENTINEL || (at += 4 + length) > end) return;
    if (id == PID_KEY_HASH && length >= sizeof view->key) {
      view->has_key = true;
      memcpy(view->key, value, sizeof view->key);
    } else if ((id == PID_RELATED || id == PID_RELATED_FASTDDS) && length >= IDENTITY_SIZE) {
      view->has_related = true;
      memcpy(&view->related, value, sizeof view->related);
      view->related_seq = (uint64_t)number(value + 16, 4, little) << 32 | number(value + 20, 4, little);
    }
  }
}

static struct ddsi_serdata *from_fragments(const struct ddsi_sertype *type, enum ddsi_serdata_kind kind,
                                           const struct ddsi_rdata *fragment, size_t size) {
  opaque_sample *sample = allocate(type, kind, size);
  read_inline_qos(&sample->view, fragment);
  for (size_t filled = 0; fragment; fragment = fragment->nextfrag) {
    const size_t end = fragment->maxp1 < size ? fragment->maxp1 : size;
    if (end <= filled) continue;
    const uint8_t *bytes = DDSI_RMSG_PAYLOADOFF(fragment->rmsg, DDSI_RDATA_PAYLOAD_OFF(fragment));
    memcpy(sample->payload + filled, bytes + (filled - fragment->min), end - filled);
    filled = end;
  }
  return &sample->base;
}

static struct ddsi_serdata *from_key_hash(const struct ddsi_sertype *type, const struct ddsi_keyhash *hash) {
  opaque_sample *sample = allocate(type, SDK_KEY, 0);
  sample->view.has_key = true;
  memcpy(sample->view.key, hash->value, sizeof sample->view.key);
  return &sample->base;
}

static bool same_instance(const struct ddsi_serdata *one, const struct ddsi_serdata *other) { return true; }
static uint32_t size_of(const struct ddsi_serdata *sample) { return (uint32_t)nq_sample_view(sample)->payload.length; }
static void end_loan(struct ddsi_serdata *sample, const ddsrt_iovec_t *loan) { ddsi_serdata_unref(sample); }

static void free_sample(struct ddsi_serdata *sample) {
  if (nq_sample_view(sample)->owner) nq_rust_free_payload(nq_sample_view(sample)->owner);
  ddsrt_free(sample);
}

static void copy_out(const struct ddsi_serdata *sample, size_t offset, size_t size, void *to) {
  memcpy(to, nq_sample_view(sample)->payload.data + offset, size);
}

static struct ddsi_serdata *lend(const struct ddsi_serdata *sample, size_t offset, size_t size, ddsrt_iovec_t *loan) {
  loan->iov_base = (void *)(nq_sample_view(sample)->payload.data + offset);
  loan->iov_len = size;
  return ddsi_serdata_ref(sample);
}

static struct ddsi_serdata *without_type(const struct ddsi_serdata *sample) {
  opaque_sample *key = allocate(sample->type, SDK_KEY, 0);
  key->base.type = NULL;
  return &key->base;
}

static size_t print_nothing(const struct ddsi_sertype *type, const struct ddsi_serdata *sample, char *to, size_t size) {
  if (size) *to = 0;
  return 0;
}

static const struct ddsi_serdata_ops sample_ops = {
    .eqkey = same_instance, .get_size = size_of, .from_ser = from_fragments, .from_keyhash = from_key_hash,
    .to_ser = copy_out, .to_ser_ref = lend, .to_ser_unref = end_loan, .to_untyped = without_type,
    .free = free_sample, .print = print_nothing,
};

bool nq_adds_inline_qos(struct ddsi_xmsg *message, const struct ddsi_serdata *sample) {
  if (sample->ops != &sample_ops) return false;
  const nq_sample *view = nq_sample_view(sample);
  if (view->has_key) memcpy(ddsi_xmsg_addpar(message, PID_KEY_HASH, sizeof view->key), view->key, sizeof view->key);
  /* Fast DDS 2 reads its own parameter; Fast DDS 3 reads that one only from its own kind. */
  for (int i = 0; view->has_related && i < 2; i++) {
    const uint32_t seq[2] = {(uint32_t)(view->related_seq >> 32), (uint32_t)view->related_seq};
    uint8_t *value = ddsi_xmsg_addpar(message, i ? PID_RELATED_FASTDDS : PID_RELATED, IDENTITY_SIZE);
    memcpy(value, &view->related, sizeof view->related);
    memcpy(value + sizeof view->related, seq, sizeof seq);
  }
  return true;
}

static const opaque_type *opaque(const struct ddsi_sertype *type) { return (const opaque_type *)type; }

static bool same_type(const struct ddsi_sertype *one, const struct ddsi_sertype *other) {
  const nq_span a = opaque(one)->information, b = opaque(other)->information;
  return a.length == b.length && (a.length == 0 || memcmp(a.data, b.data, a.length) == 0);
}

static uint32_t hash_type(const struct ddsi_sertype *type) { return 0; }

static void free_type(struct ddsi_sertype *type) {
  ddsrt_free((void *)opaque(type)->information.data);
  ddsrt_free((void *)opaque(type)->mapping.data);
  ddsi_sertype_fini(type);
  ddsrt_free(type);
}

static ddsi_typeinfo_t *type_information(const struct ddsi_sertype *type) {
  const nq_span bytes = opaque(type)->information;
  return bytes.length ? ddsi_typeinfo_deser(bytes.data, (uint32_t)bytes.length) : NULL;
}

static ddsi_typemap_t *type_mapping(const struct ddsi_sertype *type) {
  const nq_span bytes = opaque(type)->mapping;
  return bytes.length ? ddsi_typemap_deser(bytes.data, (uint32_t)bytes.length) : NULL;
}

static const struct ddsi_sertype_ops type_ops = {
    .version = ddsi_sertype_v0, .free = free_type, .equal = same_type, .hash = hash_type,
    .type_info = type_information, .type_map = type_mapping,
};

static nq_span duplicate(nq_span span) {
  return (nq_span){span.length ? ddsrt_memdup(span.data, span.length) : NULL, span.length};
}

/* Cyclone trusts a local endpoint's definition, but this one came from a peer. */
static bool definition_is_sound(struct ddsi_domaingv *gv, const struct ddsi_sertype *type) {
  ddsi_typeinfo_t *information = type_information(type);
  ddsi_typemap_t *mapping = type_mapping(type);
  bool sound = information && mapping && ddsi_typeinfo_valid(information);
  if (information) ddsi_typeinfo_free(information);
  if (mapping) ddsi_typemap_fini(mapping);
  ddsrt_free(mapping);
  for (int complete = 0; sound && complete < 2; complete++) {
    struct ddsi_type *entry = NULL;
    sound = ddsi_type_ref_local(gv, &entry, type, complete ? DDSI_TYPEID_KIND_COMPLETE : DDSI_TYPEID_KIND_MINIMAL) == 0;
    if (sound) ddsi_type_unref(gv, entry);
  }
  return sound;
}

/* Equal types are one object, so that Cyclone assembles a sample once for all their readers. NULL if unsound. */
struct ddsi_sertype *nq_type_create(struct ddsi_domaingv *gv, const nq_endpoint *endpoint) {
  opaque_type *type = ddsrt_calloc(1, sizeof *type);
  ddsi_sertype_init_flags(&type->base, endpoint->type_name, &type_ops, &sample_ops,
                          endpoint->keyed ? DDSI_SERTYPE_FLAG_REQUEST_KEYHASH : DDSI_SERTYPE_FLAG_TOPICKIND_NO_KEY);
  type->information = duplicate(endpoint->type_information);
  type->mapping = duplicate(endpoint->type_mapping);
  if (type->information.length && !definition_is_sound(gv, &type->base)) {
    free_type(&type->base);
    return NULL;
  }
  ddsrt_mutex_lock(&gv->sertypes_lock);
  struct ddsi_sertype *known = ddsi_sertype_lookup_locked(gv, &type->base);
  if (!known) ddsi_sertype_register_locked(gv, &type->base);
  ddsrt_mutex_unlock(&gv->sertypes_lock);
  /* Registering took a reference of its own, which becomes the caller's. */
  ddsi_sertype_unref(&type->base);
  return known ? known : &type->base;
}
