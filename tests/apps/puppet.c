/* The first commands of puppet.py, on the system's Cyclone DDS. Endpoints and instances have one-word names. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dds/dds.h"
#include "track.h"

enum { MOST = 16, LINE = 1 << 16 };

static struct endpoint {
  char name[32], seen[LINE], instances[MOST][64];
  const char *states[MOST];
  dds_entity_t entity;
  bool writes;
} endpoints[MOST];

static const char *next(void) {
  const char *word = strtok(NULL, " \n");
  return word ? word : "";
}

static struct endpoint *named(const char *name) {
  struct endpoint *found = endpoints;
  while (found->name[0] && strcmp(found->name, name)) found++;
  snprintf(found->name, sizeof found->name, "%s", name);
  return found;
}

static void create(dds_entity_t participant, struct endpoint *self, bool writes) {
  const dds_entity_t topic = dds_create_topic(participant, &test_Track_desc, next(), NULL, NULL);
  dds_qos_t *qos = dds_create_qos();
  dds_qset_reliability(qos, DDS_RELIABILITY_RELIABLE, DDS_SECS(20));
  dds_qset_history(qos, DDS_HISTORY_KEEP_ALL, 0);
  dds_qset_writer_data_lifecycle(qos, false);
  for (const char *option = next(); *option; option = next()) {
    if (!strcmp(option, "lossy")) dds_qset_reliability(qos, DDS_RELIABILITY_BEST_EFFORT, 0);
    else if (!strcmp(option, "durable")) dds_qset_durability(qos, DDS_DURABILITY_TRANSIENT_LOCAL);
    else if (!strncmp(option, "depth=", 6)) dds_qset_history(qos, DDS_HISTORY_KEEP_LAST, atoi(option + 6));
    else abort();
  }
  self->writes = writes;
  self->entity = (writes ? dds_create_writer : dds_create_reader)(participant, topic, qos, NULL);
  dds_delete_qos(qos);
}

static void take(struct endpoint *self) {
  dds_sample_info_t info;
  for (void *loan = NULL; dds_take(self->entity, &loan, &info, 1, 1) == 1; loan = NULL) {
    const test_Track *track = loan;
    int at = 0;
    while (self->states[at] && strcmp(self->instances[at], track->name)) at++;
    snprintf(self->instances[at], sizeof self->instances[at], "%s", track->name);
    self->states[at] = info.instance_state == DDS_IST_ALIVE ? "alive"
                       : info.instance_state == DDS_IST_NOT_ALIVE_DISPOSED ? "disposed" : "abandoned";
    const size_t used = strlen(self->seen);
    if (info.valid_data) snprintf(self->seen + used, LINE - used, "%s:%lld ", track->name, (long long)track->seq);
    dds_return_loan(self->entity, &loan, 1);
  }
}

static void write_track(struct endpoint *self) {
  test_Track track = {.name = (char *)next()};
  const char *seq = next();
  const size_t size = strtoul(next(), NULL, 10);
  track.seq = atoll(seq);
  track.text = memset(calloc(size + 1, 1), seq[strlen(seq) - 1], size);
  dds_write(self->entity, &track);
  free(track.text);
}

int main(int count, char **arguments) {
  const dds_entity_t participant = dds_create_participant(atoi(arguments[count - 1]), NULL, NULL);
  for (char line[1024]; fgets(line, sizeof line, stdin); puts(""), fflush(stdout)) {
    fputs("= ", stdout);
    const char *command = strtok(line, " ");
    struct endpoint *self = named(next());
    dds_instance_handle_t matched[MOST];
    if (!strcmp(command, "writer") || !strcmp(command, "reader")) create(participant, self, *command == 'w');
    else if (!strcmp(command, "write")) write_track(self);
    else if (!strcmp(command, "dispose")) dds_dispose(self->entity, &(test_Track){(char *)next(), 0, ""});
    else if (!strcmp(command, "unregister")) dds_unregister_instance(self->entity, &(test_Track){(char *)next(), 0, ""});
    else if (!strcmp(command, "delete")) dds_delete(self->entity);
    else if (!strcmp(command, "matches"))
      printf("%d", (self->writes ? dds_get_matched_subscriptions : dds_get_matched_publications)(self->entity, matched, MOST));
    else if (!strcmp(command, "seen")) take(self), fputs(self->seen, stdout);
    else if (!strcmp(command, "states")) {
      take(self);
      for (int at = 0; self->states[at]; at++) printf("%s:%s ", self->instances[at], self->states[at]);
    } else abort();
  }
  return dds_delete(participant);
}
