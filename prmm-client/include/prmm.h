// prmm's client library. `cargo xtask header` generates this file from prmm-client/src/c.rs.

#ifndef PRMM_H
#define PRMM_H

#include <stdint.h>

// Stands for a figure that is not known.
#define PRMM_UNKNOWN 18446744073709551615ull

// What holds a neighbour that grows, while the heap gives back what prmm has lent it.
typedef struct prmm_brake prmm_brake;

// A process's place on the whiteboard. Any thread may use it, and no call waits.
typedef struct prmm_client prmm_client;

// What the runtime should do.
typedef struct prmm_decision {
  // The size that the heap should fill before its next collection; 0 leaves it to the runtime.
  uint64_t heap_bytes;
  // The size that it should not pass; 0 for none.
  uint64_t ceiling_bytes;
  // If not 0, collect the whole heap now, give back what is over the size, and report it.
  uint32_t collect;
} prmm_decision;

// A collection that has just ended. Leave at zero what does not apply.
typedef struct prmm_collection {
  // The heap's size now: all that the runtime holds for objects, free or not.
  uint64_t heap_bytes;
  // The bytes in use before the collection.
  uint64_t before_bytes;
  // The bytes in use after it.
  uint64_t live_bytes;
  // How long it took.
  uint64_t duration_ns;
  // For a nursery collection, the nursery's size.
  uint64_t nursery_bytes;
  // The part of the heap that is collected by copying, without its copy reserve.
  uint64_t copying_bytes;
  // The survivors that were copied.
  uint64_t copied_bytes;
  // What the process holds outside the heap, if the runtime knows.
  uint64_t outside_bytes;
} prmm_collection;

// What the whiteboard says. Each size may be `PRMM_UNKNOWN`.
typedef struct prmm_advice {
  // The working set size, which only the agent can measure.
  uint64_t wss_bytes;
  // What the process could have if nobody else grew.
  uint64_t available_bytes;
  // What it may have, in and outside its heap.
  uint64_t budget_bytes;
  // 0 for none, 1 for a warning, 2 when time is being lost.
  uint32_t pressure;
  // Not 0 when the live data does not fit the budget.
  uint32_t does_not_fit;
} prmm_advice;

// When to take the next step, and how large to make it.
typedef struct prmm_next_step {
  // Once the program has allocated this much...
  uint64_t allowance_bytes;
  // ...but, in a forced collection, not before this.
  uint64_t wait_ns;
  // Work for this long; 0 if the quantum is in bytes.
  uint64_t quantum_ns;
  // Deal with this many live bytes; 0 if the quantum is a time.
  uint64_t quantum_bytes;
} prmm_next_step;

// One step of a collector that works in steps.
typedef struct prmm_step {
  // How long the step took.
  uint64_t duration_ns;
  // The live bytes that it dealt with.
  uint64_t done_bytes;
  // The most that can remain.
  uint64_t remaining_bytes;
  // The space that the program can allocate in until the collection ends.
  uint64_t free_bytes;
} prmm_step;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Joins, with the settings in the `PRMM_*` variables. Gives null if it cannot; see `prmm_error`.
//
// # Safety
//
// `runtime`, the runtime's name, is null or a C string.
struct prmm_client *prmm_join(const char *runtime);

// Why this thread's last `prmm_join` failed. The text lasts until its next.
const char *prmm_error(void);

// Leaves the whiteboard and frees the client. Exiting does as well.
void prmm_leave(struct prmm_client *client);

// Call this when a collection of any kind has ended. It never asks for another.
struct prmm_decision prmm_after_collection(const struct prmm_client *client,
                                           const struct prmm_collection *collection);

// Call this on the allocation slow path, or every 10 ms or so from a thread.
struct prmm_decision prmm_check(const struct prmm_client *client);

// Says that the heap has changed size between collections. It is optional.
void prmm_resized(const struct prmm_client *client, uint64_t heap_bytes);

// The brake, without which a heap is lent less; null if the user has turned it off. Call this once,
// before other threads use the client.
struct prmm_brake *prmm_take_brake(const struct prmm_client *client);

// Runs a brake until `prmm_leave`, and frees it. Call this on a thread of its own that has its signals
// blocked. It holds other processes only, and none of this one's threads.
void prmm_run_brake(struct prmm_brake *brake);

// The figures as of the last check.
struct prmm_advice prmm_read_advice(const struct prmm_client *client);

// Call this after each step of a collection in steps, or with null before the first, to learn
// the quantum. After the last, call `prmm_after_collection` with no duration.
struct prmm_next_step prmm_after_step(const struct prmm_client *client,
                                      const struct prmm_step *step);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* PRMM_H */
