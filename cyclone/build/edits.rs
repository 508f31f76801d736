//! What a gateway must change in Cyclone DDS, and why. Most edits only call a function of `shim/hooks.h`.

/// One replacement in a file under `src/core/ddsi`. In `text`, `@` stands for the anchor.
pub struct Edit {
    pub name: &'static str,
    pub file: &'static str,
    anchor: &'static str,
    text: &'static str,
    places: usize,
}

impl Edit {
    pub fn apply(&self, source: &str) -> String {
        let found = source.matches(self.anchor).count();
        assert_eq!(found, self.places, "edit `{}`: `{}` occurs {found} times in {}", self.name, self.anchor, self.file);
        source.replace(self.anchor, &self.text.replace('@', self.anchor))
    }

    const fn times(self, places: usize) -> Edit {
        Edit { places, ..self }
    }
}

const fn edit(name: &'static str, file: &'static str, anchor: &'static str, text: &'static str) -> Edit {
    Edit { name, file, anchor, text, places: 1 }
}

const RECEIVE: &str = "src/ddsi_receive.c";
const MATCH: &str = "src/ddsi_endpoint_match.c";
const PROXY: &str = "src/ddsi_proxy_endpoint.c";
const ACKNACK: &str = "src/ddsi_acknack.c";
const SPDP: &str = "src/ddsi_discovery_spdp.c";

pub const ALL: &[Edit] = &[
    // The built-in topics merge events and report an endpoint's end before its last samples. These report every
    // change, in order with the data.
    edit(
        "discovery",
        "include/dds/ddsi/ddsi_builtin_topic_if.h",
        "  if (btif) btif->builtintopic_write_endpoint (",
        "  nq_on_discovery (e, alive);\n@",
    ),
    edit("discovery", PROXY, "  ddsi_local_reader_ary_fini (&pwr->rdary);", "  nq_on_endpoint_gone (&pwr->e);\n@"),
    edit("discovery", PROXY, "  while (!ddsrt_avl_is_empty (&prd->writers))", "  nq_on_endpoint_gone (&prd->e);\n@"),
    // A sample keeps its sequence number across the WAN, and a reader cache is not told it.
    edit(
        "sequence numbers",
        RECEIVE,
        "  struct ddsi_writer_info wrinfo;\n  ddsi_make_writer_info (&wrinfo, &pwr->e,",
        "  nq_on_delivery (sampleinfo->seq);\n@",
    ),
    // Push-back on one writer. Withholding acknowledgements alone lets megabytes more in from Fast DDS.
    edit("pause", "include/dds/ddsi/ddsi_proxy_endpoint.h", "  uint32_t alive_vclock;", "  bool nq_paused;\n@"),
    edit("pause", PROXY, "  pwr->alive_vclock = 0;", "@\n  pwr->nq_paused = false;"),
    edit("pause", ACKNACK, "  if (!pwr->have_seen_heartbeat)\n    msg =", "  if (pwr->nq_paused) msg = NULL; else\n@"),
    edit(
        "pause",
        RECEIVE,
        "  /* Don't accept data when reliable readers exist and we haven't yet seen",
        "  if (!nq_accepts_data (pwr)) { ddsrt_mutex_unlock (&pwr->e.lock); return; }\n@",
    ),
    // The far reader gets exactly what its mirror was sent while it caught up, so the shim must know when that
    // ended, after the last such sample, and the mirror must not take what was repaired for another reader.
    edit(
        "catching up",
        RECEIVE,
        "        wn->in_sync = PRMSS_SYNC;",
        "@\n        nq_on_caught_up (pwr, &wn->rd_guid);",
    ),
    edit("catching up", RECEIVE, "              maybe_set_reader_in_sync (pwr, wn, sampleinfo->seq);\n", ""),
    edit(
        "catching up",
        RECEIVE,
        "                ddsi_dqueue_enqueue1 (pwr->dqueue, &wn->rd_guid, &sc, rres2);\n              }\n              break;",
        "ddsi_dqueue_enqueue1 (pwr->dqueue, &wn->rd_guid, &sc, rres2); }\n\
         maybe_set_reader_in_sync (pwr, wn, ddsi_reorder_next_seq (wn->u.not_in_sync.reorder) - 1); break;",
    ),
    edit(
        "catching up",
        RECEIVE,
        "          if (!reuse_rsample_dup)\n",
        "          if (nq_meant_for_another (pwr, &dst, &wn->rd_guid)) continue;\n@",
    ),
    edit("catching up", RECEIVE, "  if (!(wn && wn->filtered))", "@ if (!nq_gap_is_private (pwr, wn))"),
    edit(
        "catching up",
        MATCH,
        "    ddsi_local_reader_ary_insert (&pwr->rdary, rd);",
        "@\n  if (m->in_sync == PRMSS_SYNC) nq_on_caught_up (pwr, &rd->e.guid);",
    ),
    // Stock Cyclone skips what a Fast DDS writer wrote between matching and its first heartbeat: a new ROS 2
    // client's first request. Fast DDS answers a pre-emptive ACKNACK only with base 0 and a rising count.
    edit(
        "first sample from Fast DDS",
        MATCH,
        "else if (ddsi_vendor_is_eclipse (pwr->c.vendor))",
        "else if (ddsi_vendor_is_eclipse (pwr->c.vendor) || nq_is_fastdds_writer (pwr))",
    ),
    edit(
        "first sample from Fast DDS",
        ACKNACK,
        "  *countp = 0;",
        "@\n  if (nq_is_fastdds_writer (pwr)) { an->readerSNState.bitmap_base = ddsi_to_seqno (0); *countp = rwn->count++; }",
    ),
    // A Fast DDS participant that is still starting can miss the answer to its first announcement, and its endpoints stay
    // unknown until the next. So the answers come 1/16, 1/4, 1 and 4 s apart, instead of each second.
    edit("greeting", SPDP, ".nrepeats = 4,", ".nrepeats = 5,"),
    edit("greeting", SPDP, "(tnow, DDS_SECS (1));", "(tnow, DDS_SECS (16) >> (2 * arg->nrepeats));"),
    // A mirror writer holds a new reader back until the far writer has said where that reader starts.
    edit("admission", "src/ddsi__endpoint_match.h", "  uint32_t non_responsive_count;", "  ddsi_seqno_t nq_floor;\n@"),
    edit("admission", MATCH, "  m->last_seq = m->seq;", "  nq_on_reader_matched (wr, prd, m);\n@"),
    edit(
        "admission",
        RECEIVE,
        "  is_pure_ack = !acknack_is_nack (msg);",
        "  if (nq_intercepts_acknack (wr, prd, rn, seqbase)) goto out;\n@",
    ),
    edit(
        "admission",
        RECEIVE,
        "gap_for_already_acked ? rn->seq + 1 : 0;",
        "gap_for_already_acked ? rn->seq + 1 : rn->nq_floor + 1;",
    ),
    // Key hashes go out as they came in, and Fast DDS services need the related sample identity.
    edit(
        "inline QoS",
        "src/ddsi_transmit.c",
        "if (wr->num_readers_requesting_keyhash > 0)",
        "if (!nq_adds_inline_qos (*pmsg, serdata) && wr->num_readers_requesting_keyhash > 0)",
    )
    .times(2),
    // An assertion of liveliness has to cross the WAN, and so has its loss.
    edit(
        "liveliness",
        RECEIVE,
        "    ddsi_lease_renew (pwr->lease, tnow);\n  }",
        "ddsi_lease_renew (pwr->lease, tnow); nq_on_assertion (&pwr->e); nq_on_assertion (&pwr->c.proxypp->e); }",
    ),
    edit(
        "liveliness",
        RECEIVE,
        "!= NULL && renew_manbypp_lease)\n    ddsi_lease_renew (lease, tnow);",
        "!= NULL && renew_manbypp_lease) { ddsi_lease_renew (lease, tnow); nq_on_assertion (&pwr->c.proxypp->e); }",
    ),
    edit(
        "liveliness",
        "src/ddsi_pmd.c",
        "        struct ddsi_lease * const l = ddsrt_atomic_ldvoidp (&proxypp->minl_man);",
        "@\n        nq_on_assertion (&proxypp->e);",
    ),
    edit("liveliness", PROXY, "  pwr->alive_vclock++;", "@\n  nq_on_liveliness (pwr);").times(2),
    // Two gateways on one LAN must not forward each other's mirrors.
    edit(
        "mirrors do not match",
        MATCH,
        "  if (ddsi_is_keyed_endpoint_entityid (rd->guid.entityid) != ddsi_is_keyed_endpoint_entityid (wr->guid.entityid))",
        "  if (nq_both_mirrors (rdqos, wrqos)) { *reason = DDS_INVALID_QOS_POLICY_ID; return false; }\n@",
    ),
    // Other vendors let an application change its partitions, deadline and latency budget. The shim matches again.
    edit(
        "mutable QoS",
        "src/ddsi_entity.c",
        "DDSI_QP_CHANGEABLE_MASK & ~(DDSI_QP_RXO_MASK | DDSI_QP_PARTITION)",
        "DDSI_QP_CHANGEABLE_MASK",
    ),
    // ROS 2 on Fast DDS files an endpoint under the participant that this parameter names.
    edit(
        "participant of an endpoint",
        "src/ddsi_discovery_endpoint.c",
        "  ps.endpoint_guid = *guid;",
        "@\n  ps.present |= PP_PARTICIPANT_GUID;\n  ps.participant_guid = *guid;\n  \
         ps.participant_guid.entityid.u = DDSI_ENTITYID_PARTICIPANT;",
    ),
    // Samples are read on the thread that sends them on. Waking another would add a fifth to a round trip.
    edit(
        "receiving",
        RECEIVE,
        "struct ddsi_sock_waitset * ws, struct ddsi_tran_conn * conn)\n{",
        "@\n  if (nq_is_data_socket (conn)) return 0;",
    ),
    edit(
        "receiving",
        RECEIVE,
        "uint32_t ddsi_recv_thread (",
        "bool nq_do_packet (struct ddsi_domaingv *gv, struct ddsi_tran_conn *conn, struct ddsi_rbufpool *pool)\n\
         { return do_packet (ddsi_lookup_thread_state (), gv, conn, NULL, pool); }\n@",
    ),
    edit(
        "receiving",
        "src/ddsi_udp.c",
        "    rc = ddsrt_recvmsg (&conn->m_sockext, &msghdr, 0, &nrecv);",
        "rc = ddsrt_recvmsg (&conn->m_sockext, &msghdr, MSG_DONTWAIT, &nrecv); if (rc == DDS_RETCODE_TRY_AGAIN) return rc;",
    ),
    // So are plain acknowledgements sent. Cyclone's timer thread would push that thread aside in the middle of a sample.
    edit(
        "acknowledging",
        ACKNACK,
        "    case AANR_ACK:\n    case AANR_NACK:\n    case AANR_NACKFRAG_ONLY:\n      (void) ddsi_resched_xevent_if_earlier (ev, tnow);",
        "    case AANR_ACK: if (nq_takes_over_ack (pwr, rwn)) break; /* FALLS THROUGH */\n\
         case AANR_NACK: case AANR_NACKFRAG_ONLY: (void) ddsi_resched_xevent_if_earlier (ev, tnow);",
    ),
    edit(
        "acknowledging",
        ACKNACK,
        "void ddsi_acknack_xevent_cb (",
        "struct ddsi_xmsg *nq_make_acknack (struct ddsi_proxy_writer *pwr, struct ddsi_pwr_rd_match *rwn)\n\
         { return make_and_resched_acknack (rwn->acknack_xevent, pwr, rwn, ddsrt_time_monotonic ()); }\n@",
    ),
    // A use after free, which Cyclone DDS 11.0.1 also corrects.
    edit(
        "address sets",
        "src/ddsi_wraddrset.c",
        "    costmap_free (wm);\n    cover_free (covered);",
        "    costmap_free (wm);",
    ),
    edit("address sets", "src/ddsi_wraddrset.c", "    ddsrt_free (chosen);", "@\n    cover_free (covered);"),
];
