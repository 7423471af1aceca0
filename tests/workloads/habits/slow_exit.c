/* Preloaded, it makes a process grow and linger as it exits, when its runtime has gone. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

char *held;

__attribute__((destructor)) static void linger(void) {
    size_t bytes = 200 << 20;
    held = malloc(bytes);
    if (held) memset(held, 1, bytes);
    usleep(700000);
}
