/* Frees 200 MiB between blocks that it keeps, and waits for the end of its input: busily, if it has an argument. */
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BLOCK = 16384, BLOCKS = 200 * 65 };
static char *volatile blocks[BLOCKS];

int main(int count, char **words) {
    (void)words;
    for (int n = 0; n < BLOCKS; n++) blocks[n] = memset(malloc(BLOCK), n % 65, BLOCK);
    for (int n = 0; n < BLOCKS; n++)
        if (n % 65 != 64) free(blocks[n]);
    puts("ready");
    fflush(stdout);
    while (count > 1 && poll(&(struct pollfd){0, POLLIN, 0}, 1, 0) == 0) {}
    while (getchar() != EOF) {}
    for (int n = 64; n < BLOCKS; n += 65)
        if (blocks[n][0] != 64 || blocks[n][BLOCK - 1] != 64) return 1;
    return 0;
}
