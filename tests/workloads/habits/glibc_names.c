/* What a JVM that is built for glibc needs beyond musl, so that one can run on it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct mallinfo { int figures[10]; };

int __getpagesize(void) { return getpagesize(); }
int __isnan(double value) { return value != value; }
int __isnanf(float value) { return value != value; }
void *__rawmemchr(const void *text, int byte) { return memchr(text, byte, (size_t)-1 / 4); }
void *__sched_cpualloc(size_t count) { return calloc(count / 8 + 8, 1); }
void __sched_cpufree(void *set) { free(set); }
char *__strdup(const char *text) { return strdup(text); }
char *__strtok_r(char *text, const char *ends, char **rest) { return strtok_r(text, ends, rest); }
struct mallinfo mallinfo(void) { return (struct mallinfo){{0}}; }

int __vsnprintf_chk(char *to, size_t most, int flag, size_t room, const char *format, va_list list) {
    (void)flag, (void)room;
    return vsnprintf(to, most, format, list);
}

int __snprintf_chk(char *to, size_t most, int flag, size_t room, const char *format, ...) {
    va_list list;
    va_start(list, format);
    int length = __vsnprintf_chk(to, most, flag, room, format, list);
    va_end(list);
    return length;
}

void *dlvsym(void *library, const char *name, const char *version) {
    (void)version;
    return dlsym(library, name);
}

int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void)) {
    return pthread_atfork(prepare, parent, child);
}
