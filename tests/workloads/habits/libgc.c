/* Uses libgc's own settings: it chains a callback, and chooses the pace of collection. */
#include <gc.h>
#include <stdio.h>

static GC_on_collection_event_proc earlier;
static int events;

static void count(GC_EventType event) {
    events++;
    if (earlier) earlier(event);
}

static void work(void) {
    for (int n = 0; n < 3000000; n++) GC_MALLOC(64);
}

int main(void) {
    GC_INIT();
    earlier = GC_get_on_collection_event();
    GC_set_on_collection_event(count);
    work();
    GC_set_free_space_divisor(7);
    work();
    printf("earlier %d, called %d, divisor %d, least %zu\n", earlier != NULL, events > 0,
           (int)GC_get_free_space_divisor(), GC_get_min_bytes_allocd());
}
