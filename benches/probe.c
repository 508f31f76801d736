/* The benchmark's application, on the system's Cyclone DDS. All its topics are reliable and KEEP_ALL.
 *
 *   probe DOMAIN answer        and  ask SECONDS    prints the median and 99th percentile round trip, in microseconds
 *   probe DOMAIN answer-two    and  ask-two SECONDS  prints the median round trips of two topics, which take turns
 *   probe DOMAIN tick          and  time SECONDS   prints the same for the one-way delay at 100 Hz
 *   probe DOMAIN pour BYTES    and  drink SECONDS  prints samples a second */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dds/dds.h"
#include "probe.h"

enum { AT_ONCE = 256, MOST_TIMES = 1 << 20 };

static dds_entity_t participant, arrivals;

static dds_entity_t open_topic(const char *name, bool to_write) {
  dds_qos_t *qos = dds_create_qos();
  dds_qset_history(qos, DDS_HISTORY_KEEP_ALL, 0);
  dds_qset_reliability(qos, DDS_RELIABILITY_RELIABLE, DDS_SECS(60));
  const dds_entity_t topic = dds_create_topic(participant, &bench_Blob_desc, name, NULL, NULL);
  const dds_entity_t entity = (to_write ? dds_create_writer : dds_create_reader)(participant, topic, qos, NULL);
  dds_delete_qos(qos);
  if (!to_write) dds_waitset_attach(arrivals, dds_create_readcondition(entity, DDS_ANY_STATE), 0);
  return entity;
}

static bench_Blob noise(size_t size) {
  bench_Blob blob = {.bytes = {size, size, malloc(size), false}};
  for (size_t at = 0; at < size; at++) blob.bytes._buffer[at] = (uint8_t)random();
  return blob;
}

/* How many samples came. `last` gets the last one's number. */
static long collect(dds_entity_t reader, int most, dds_time_t deadline, int64_t *last) {
  void *loans[AT_ONCE] = {NULL};
  dds_sample_info_t infos[AT_ONCE];
  long count = 0;
  dds_waitset_wait_until(arrivals, NULL, 0, deadline);
  const int taken = dds_take(reader, loans, infos, most, most);
  for (int at = 0; at < taken; at++)
    if (infos[at].valid_data) count++, *last = ((bench_Blob *)loans[at])->number;
  if (taken > 0) dds_return_loan(reader, loans, taken);
  return count;
}

static int compare(const void *one, const void *other) {
  const int64_t difference = *(const int64_t *)one - *(const int64_t *)other;
  return difference < 0 ? -1 : difference > 0;
}

static int64_t times[MOST_TIMES];

static int print_times(size_t count) {
  if (count == 0) return 1;
  qsort(times, count, sizeof *times, compare);
  printf("%.1f %.1f\n", times[(count - 1) / 2] / 1e3, times[(count - 1) * 99 / 100] / 1e3);
  return 0;
}

static int ask(int seconds) {
  const dds_entity_t questions = open_topic("steer/question", true), answers = open_topic("steer/answer", false);
  bench_Blob blob = noise(64);
  int64_t answered = 0;
  size_t count = 0;
  for (const dds_time_t limit = dds_time() + DDS_SECS(30); !answered; collect(answers, 1, dds_time() + DDS_MSECS(300), &answered)) {
    if (dds_time() > limit) return 1;
    blob.number = -1;
    dds_write(questions, &blob);
  }
  for (const dds_time_t end = dds_time() + DDS_SECS(seconds); dds_time() < end && count < MOST_TIMES;) {
    const dds_time_t asked = blob.number = dds_time();
    dds_write(questions, &blob);
    while (answered != asked && dds_time() < asked + DDS_SECS(10)) collect(answers, 1, asked + DDS_SECS(10), &answered);
    times[count++] = dds_time() - asked;
  }
  return print_times(count);
}

static const char *const TWO[2][2] = {{"even/question", "even/answer"}, {"odd/question", "odd/answer"}};

static int ask_two(int seconds) {
  dds_entity_t questions[2], answers[2];
  for (int at = 0; at < 2; at++) questions[at] = open_topic(TWO[at][0], true), answers[at] = open_topic(TWO[at][1], false);
  bench_Blob blob = noise(64);
  int64_t answered, *const halves[2] = {times, times + MOST_TIMES / 2};
  size_t count = 0;
  /* One more second is for discovery. A turn counts only if both topics answer. */
  for (dds_time_t end = dds_time() + DDS_SECS(seconds + 1); dds_time() < end && count < MOST_TIMES / 2;) {
    int answers_had = 0;
    for (int at = 0; at < 2; at++) {
      const dds_time_t asked = blob.number = dds_time(), limit = asked + DDS_MSECS(300);
      dds_write(questions[at], &blob);
      for (answered = 0; answered != asked && dds_time() < limit;) collect(answers[at], 1, limit, &answered);
      halves[at][count] = dds_time() - asked;
      answers_had += answered == asked;
    }
    count += answers_had == 2;
  }
  if (count == 0) return 1;
  for (int at = 0; at < 2; at++) qsort(halves[at], count, sizeof *times, compare), printf("%.1f ", halves[at][count / 2] / 1e3);
  return 0;
}

static _Noreturn void answer_two(void) {
  dds_entity_t questions[2], answers[2];
  for (int at = 0; at < 2; at++) answers[at] = open_topic(TWO[at][1], true), questions[at] = open_topic(TWO[at][0], false);
  bench_Blob blob = noise(64);
  for (int at = 0;; at = !at)
    if (collect(questions[at], 1, DDS_NEVER, &blob.number)) dds_write(answers[at], &blob);
}

static _Noreturn void tick(void) {
  const dds_entity_t writer = open_topic("steer/tick", true);
  for (bench_Blob blob = noise(64);; dds_sleepfor(DDS_MSECS(10))) {
    blob.number = dds_time();
    dds_write(writer, &blob);
  }
}

/* Both ends have the same clock. Samples of the first second waited for the bridge, and do not count. */
static int time_ticks(int seconds) {
  const dds_entity_t reader = open_topic("steer/tick", false);
  int64_t sent;
  size_t count = 0;
  if (!collect(reader, 1, dds_time() + DDS_SECS(30), &sent)) return 1;
  const dds_time_t start = dds_time() + DDS_SECS(1), end = start + DDS_SECS(seconds);
  while (sent < end && collect(reader, 1, end + DDS_SECS(60), &sent))
    if (sent >= start) times[count++] = dds_time() - sent;
  return print_times(count);
}

static _Noreturn void answer(void) {
  const dds_entity_t answers = open_topic("steer/answer", true), questions = open_topic("steer/question", false);
  for (bench_Blob blob = noise(64);;)
    if (collect(questions, 1, DDS_NEVER, &blob.number)) dds_write(answers, &blob);
}

static _Noreturn void pour(size_t size) {
  const dds_entity_t writer = open_topic("bulk", true);
  while (dds_get_matched_subscriptions(writer, NULL, 0) == 0) dds_sleepfor(DDS_MSECS(5));
  for (bench_Blob blob = noise(size);; blob.number++) dds_write(writer, &blob);
}

static int drink(int seconds) {
  const dds_entity_t reader = open_topic("bulk", false);
  int64_t unused;
  long count = 0;
  if (!collect(reader, AT_ONCE, dds_time() + DDS_SECS(30), &unused)) return 1;
  const dds_time_t start = dds_time() + DDS_MSECS(500), end = start + DDS_SECS(seconds);
  while (dds_time() < start) collect(reader, AT_ONCE, start, &unused);
  while (dds_time() < end) count += collect(reader, AT_ONCE, end, &unused);
  printf("%.1f\n", (double)count / seconds);
  return 0;
}

int main(int count, char **arguments) {
  if (count < 3) return 2;
  const int first = count > 3 ? atoi(arguments[3]) : 0;
  participant = dds_create_participant(atoi(arguments[1]), NULL, NULL);
  arrivals = dds_create_waitset(participant);
  if (!strcmp(arguments[2], "answer")) answer();
  if (!strcmp(arguments[2], "answer-two")) answer_two();
  if (!strcmp(arguments[2], "ask-two")) return ask_two(first);
  if (!strcmp(arguments[2], "pour")) pour(first);
  if (!strcmp(arguments[2], "tick")) tick();
  return (!strcmp(arguments[2], "ask") ? ask : !strcmp(arguments[2], "time") ? time_ticks : drink)(first);
}
