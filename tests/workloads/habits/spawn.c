/* spawn [--root DIR] PATH: runs a program in each of the C library's ways, and says so. */
#define _GNU_SOURCE
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static int start(int way, char *program) {
    char *words[] = {program, NULL};
    pid_t child;
    switch (way) {
    case 0: return execv(program, words);
    case 1: return execve(program, words, environ);
    case 2: return execvp(program, words);
    case 3: return execl(program, program, "1", "2", "3", "4", "5", "6", "7", (char *)NULL);
    case 4: return execle(program, program, (char *)NULL, environ);
    case 5: return posix_spawn(&child, program, NULL, NULL, words, environ) || wait(NULL) < 0;
    default: return posix_spawnp(&child, program, NULL, NULL, words, environ) || wait(NULL) < 0;
    }
}

int main(int count, char **words) {
    if (count > 3 && !strcmp(words[1], "--root") && chroot(words[2])) return 1;
    for (int way = 0; count > 1 && strchr(words[count - 1], '/') && way < 7; way++) {
        if (fork() == 0) _exit(start(way, words[count - 1]));
        int status;
        if (wait(&status) < 0 || status != 0) return 1;
    }
    puts("done");
}
