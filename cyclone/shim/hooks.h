/* The functions that the edited Cyclone DDS calls. build/edits.rs says where, and why. */
#ifndef NQ_HOOKS_H
#define NQ_HOOKS_H

#include <stdbool.h>
#include <stdint.h>

struct dds_qos;
struct ddsi_domaingv;
struct ddsi_entity_common;
struct ddsi_guid;
struct ddsi_proxy_reader;
struct ddsi_proxy_writer;
struct ddsi_pwr_rd_match;
struct ddsi_rbufpool;
struct ddsi_serdata;
struct ddsi_tran_conn;
struct ddsi_wr_prd_match;
struct ddsi_writer;
struct ddsi_xmsg;

void nq_on_discovery(const struct ddsi_entity_common *entity, bool alive);
void nq_on_endpoint_gone(const struct ddsi_entity_common *entity);
void nq_on_assertion(const struct ddsi_entity_common *entity);
void nq_on_liveliness(const struct ddsi_proxy_writer *writer);
bool nq_both_mirrors(const struct dds_qos *one, const struct dds_qos *other);

bool nq_is_data_socket(const struct ddsi_tran_conn *socket);
bool nq_takes_over_ack(const struct ddsi_proxy_writer *writer, const struct ddsi_pwr_rd_match *match);
/* The two that edits define, for the shim to call. */
struct ddsi_xmsg *nq_make_acknack(struct ddsi_proxy_writer *writer, struct ddsi_pwr_rd_match *match);
bool nq_do_packet(struct ddsi_domaingv *gv, struct ddsi_tran_conn *socket, struct ddsi_rbufpool *pool);

void nq_on_delivery(uint64_t seq);
bool nq_adds_inline_qos(struct ddsi_xmsg *message, const struct ddsi_serdata *sample);

bool nq_is_fastdds_writer(const struct ddsi_proxy_writer *writer);
bool nq_accepts_data(const struct ddsi_proxy_writer *writer);
bool nq_meant_for_another(const struct ddsi_proxy_writer *writer, const struct ddsi_guid *destination,
                          const struct ddsi_guid *reader);
bool nq_gap_is_private(const struct ddsi_proxy_writer *writer, const struct ddsi_pwr_rd_match *match);
void nq_on_caught_up(struct ddsi_proxy_writer *writer, const struct ddsi_guid *reader);

void nq_on_reader_matched(struct ddsi_writer *writer, const struct ddsi_proxy_reader *reader,
                          struct ddsi_wr_prd_match *match);
bool nq_intercepts_acknack(struct ddsi_writer *writer, struct ddsi_proxy_reader *reader,
                           const struct ddsi_wr_prd_match *match, uint64_t base);

#endif
