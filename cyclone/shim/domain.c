/* A domain and its participants. */
#include "shim.h"

#include "dds/ddsi/ddsi_plist.h"
#include "dds/ddsi/ddsi_pmd.h"
#include "dds/ddsi/ddsi_tkmap.h"
#include "dds__entity.h"
#include "dds__types.h"

static void forward_log(void *unused, const dds_log_data_t *entry) { nq_rust_log(entry->message, entry->size); }

int32_t nq_domain_create(nq_domain **out, uint32_t id, const char *configuration) {
  dds_set_log_sink(forward_log, NULL);
  const dds_entity_t handle = dds_create_domain(id, configuration);
  struct dds_entity *entity;
  if (handle < 0) return handle;
  if (dds_entity_pin(handle, &entity) < 0) return DDS_RETCODE_ERROR;
  nq_domain *domain = *out = ddsrt_calloc(1, sizeof *domain);
  domain->handle = handle;
  domain->gv = &entity->m_domain->gv;
  domain->receiver = nq_receiver_create(domain->gv);
  dds_entity_unpin(entity);

  nq_enter(domain);
  domain->plain_type = nq_type_create(domain->gv, &(nq_endpoint){.type_name = "opaque"});
  struct ddsi_serdata *sample = nq_sample_create(domain->plain_type, &(nq_sample){.key_only = true});
  domain->instance = ddsi_tkmap_lookup_instance_ref(domain->gv->m_tkmap, sample);
  ddsi_serdata_unref(sample);
  nq_leave();
  return DDS_RETCODE_OK;
}

void nq_domain_delete(nq_domain *domain) {
  nq_enter(domain);
  ddsi_tkmap_instance_unref(domain->gv->m_tkmap, domain->instance);
  ddsi_sertype_unref(domain->plain_type);
  nq_leave();
  dds_delete(domain->handle);
  nq_receiver_free(domain->receiver);
  ddsrt_free(domain);
}

/* `guid` comes in with the first `kept` bytes that the new GUID must have, and goes out whole. */
int32_t nq_participant_create(const nq_domain *domain, nq_guid *guid, size_t kept, nq_span user_data, int64_t lease) {
  ddsi_plist_t plist;
  ddsi_plist_init_empty(&plist);
  dds_qset_userdata(&plist.qos, user_data.data, user_data.length);
  dds_qset_liveliness(&plist.qos, DDS_LIVELINESS_AUTOMATIC, lease);
  ddsi_xqos_mergein_missing(&plist.qos, &domain->gv->default_local_xqos_pp, ~(uint64_t)0);

  nq_enter(domain);
  ddsi_guid_t fresh;
  ddsi_generate_participant_guid(&fresh, domain->gv);
  memcpy(guid->bytes + kept, nq_guid_from(fresh).bytes + kept, sizeof *guid - kept);
  fresh = nq_guid_to(*guid);
  const dds_return_t result = ddsi_new_participant(&fresh, domain->gv, 0, &plist);
  nq_leave();
  ddsi_plist_fini(&plist);
  return result;
}

void nq_participant_set_user_data(const nq_domain *domain, nq_guid guid, nq_span user_data) {
  const ddsi_guid_t id = nq_guid_to(guid);
  ddsi_plist_t plist;
  ddsi_plist_init_empty(&plist);
  dds_qset_userdata(&plist.qos, user_data.data, user_data.length);
  nq_enter(domain);
  struct ddsi_participant *participant = ddsi_entidx_lookup_participant_guid(domain->gv->entity_index, &id);
  if (participant) ddsi_update_participant_plist(participant, &plist);
  nq_leave();
  ddsi_plist_fini(&plist);
}

void nq_participant_assert(const nq_domain *domain, nq_guid guid) {
  ddsi_guid_t id = nq_guid_to(guid);
  ddsi_write_pmd_message_guid(domain->gv, &id, DDSI_PARTICIPANT_MESSAGE_DATA_KIND_MANUAL_LIVELINESS_UPDATE);
}

void nq_participant_delete(const nq_domain *domain, nq_guid guid) {
  const ddsi_guid_t id = nq_guid_to(guid);
  nq_enter(domain);
  (void)ddsi_delete_participant(domain->gv, &id);
  nq_leave();
}

/* The name of the interface that Cyclone has bound to. An IPv4 address is in the last four bytes. */
const char *nq_domain_interface(const nq_domain *domain, uint8_t address[16]) {
  memcpy(address, domain->gv->interfaces[0].loc.address, 16);
  return domain->gv->interfaces[0].name;
}
