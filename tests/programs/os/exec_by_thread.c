// A thread replaces its process while the first thread waits for a line. The new program has the
// first thread's id, and later wakes from a call on that thread's core.
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile char missed[1 << 17];
static volatile int is_time;

static void pin(int thread, int core) {
    cpu_set_t cores;
    CPU_ZERO(&cores);
    CPU_SET(core, &cores);
    sched_setaffinity(thread, sizeof cores, &cores);
}

static void *replace(void *program) {
    pin(0, 1);
    while (!is_time) {
    }
    execl(program, program, "again", (char *)0);
    return 0;
}

static int sleep_and_move(void) {
    int ends[2], self = getpid();
    char text[16] = "";
    if (pipe(ends) != 0) return 1;
    if (fork() == 0) {
        usleep(2000);
        pin(self, 0);
        _exit(write(ends[1], "hello", 5) != 5);
    }
    long length = read(ends[0], text, sizeof text - 1);
    printf("read %ld: %s\n", length, text);
    return wait(0) < 0;
}

int main(int count, char **arguments) {
    if (count > 1) return sleep_and_move();
    pin(0, 0);
    pthread_t thread;
    pthread_create(&thread, 0, replace, arguments[0]);
    for (int round = 0;; round++) {
        for (unsigned at = 0; at < sizeof missed; at += 32) missed[at]++;
        is_time = round >= 2;
    }
}
