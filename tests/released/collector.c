// A small mark-sweep collector that takes part. The lines that it needs for that are marked "prmm".
//
//     cc collector.c $(pkg-config --cflags --libs prmm) && ./a.out
#include <prmm.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { OBJECT_BYTES = 128 << 10, ROOTS = 256, ALLOCATIONS = 8000 };

struct object {
    struct object *next;
    int marked;
};

static struct object *roots[ROOTS], *objects;
static uint64_t used_bytes, limit_bytes = 8 << 20, collections;
static prmm_client *client; // prmm

static uint64_t now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static void mark_and_sweep(void) {
    for (int i = 0; i < ROOTS; i++)
        if (roots[i]) roots[i]->marked = 1;
    for (struct object **link = &objects, *object; (object = *link);) {
        if (object->marked) {
            object->marked = 0;
            link = &object->next;
        } else {
            *link = object->next;
            free(object);
            used_bytes -= OBJECT_BYTES;
        }
    }
    collections++;
}

static void collect(void) {
    uint64_t start_ns = now_ns();
    prmm_collection done = {.heap_bytes = used_bytes, .before_bytes = used_bytes}; // prmm
    mark_and_sweep();
    done.live_bytes = used_bytes;                                  // prmm
    done.duration_ns = now_ns() - start_ns;                        // prmm
    prmm_decision decision = prmm_after_collection(client, &done); // prmm
    limit_bytes = decision.heap_bytes ? decision.heap_bytes : 2 * used_bytes;
}

static struct object *allocate(void) {
    if (used_bytes + OBJECT_BYTES > limit_bytes || prmm_check(client).collect) collect(); // prmm
    struct object *object = malloc(OBJECT_BYTES);
    if (!object) abort();
    memset(object, 0, OBJECT_BYTES);
    object->next = objects;
    used_bytes += OBJECT_BYTES;
    return objects = object;
}

int main(void) {
    client = prmm_join("example"); // prmm
    if (!client) fprintf(stderr, "running alone: %s\n", prmm_error());
    for (int i = 0; i < ALLOCATIONS; i++) roots[i % ROOTS] = allocate();
    printf("%llu collections, heap %llu MiB, budget %llu MiB\n", (unsigned long long)collections,
           (unsigned long long)limit_bytes >> 20,
           (unsigned long long)prmm_read_advice(client).budget_bytes >> 20);
    prmm_leave(client);
    return 0;
}
