// A reader that a long write wakes cannot have the data until that has been copied.
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static char bytes[60000];

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

int main(void) {
    int there[2], back[2];
    long woke = now();
    if (pipe(there) != 0 || pipe(back) != 0) return 1;
    memset(bytes, 1, sizeof bytes);
    if (fork() == 0) {
        if (read(there[0], bytes, 1) != 1) return 1;
        woke = now();
        return write(back[1], &woke, sizeof woke) < 0;
    }
    usleep(5000);
    long start = now();
    if (write(there[1], bytes, sizeof bytes) < 0) return 1;
    long took = now() - start;
    if (read(back[0], &woke, sizeof woke) < 0) return 1;
    puts(woke - start > took / 10 * 9 ? "after the copy" : "too soon");
}
