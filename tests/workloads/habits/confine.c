/* confine CALL... -- PROGRAM...: becomes the program, under a filter that kills it for these calls. */
#define _GNU_SOURCE
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CALL(name) {#name, SYS_##name}
static const struct {
  const char *name;
  unsigned number;
} calls[] = {CALL(mincore), CALL(openat), CALL(pidfd_getfd), CALL(process_vm_readv), CALL(ptrace)};

int main(int count, char **words) {
  struct sock_filter steps[32] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr))};
  unsigned short length = 1;
  int at = 1;
  for (; at < count && strcmp(words[at], "--") != 0; at++) {
    size_t known = 0;
    while (strcmp(calls[known].name, words[at]) != 0) {
      if (++known == sizeof calls / sizeof *calls) abort();
    }
    steps[length++] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ, calls[known].number, 0, 1);
    steps[length++] = (struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS);
  }
  steps[length++] = (struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW);
  struct sock_fprog filter = {length, steps};
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0) abort();
  /* libseccomp makes the second call, and most other programs the first. */
  if (getenv("BY_SYSCALL") ? syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, &filter)
                           : prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter)) {
    abort();
  }
  execvp(words[at + 1], words + at + 1);
  return 127;
}
