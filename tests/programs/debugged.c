/* For a debugger. With an argument it crashes, deadlocks or spins; otherwise it prints 27. */
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

long counter;
double scale = 1.5;
int untouched[4000] = {[2000] = 77};
volatile int spinning;

long add(long a, double b) {
    long scaled = (long)(b * scale);
    return a + scaled;
}

void *worker(void *n) {
    for (int round = 0; round < 3; round++)
        __atomic_fetch_add(&counter, add((long)n, 2.0), __ATOMIC_SEQ_CST);
    return 0;
}

int main(int count, char **arguments) {
    pthread_t threads[2];
    char mode = count > 1 ? *arguments[1] : 0;
    if (mode == 'c') *(volatile int *)8 = 1;
    if (mode == 'd') pause();
    if (mode == 's') write(2, "spinning\n", 9);
    while (mode == 's') spinning++;
    for (long n = 0; n < 2; n++) pthread_create(threads + n, 0, worker, (void *)(n + 1));
    for (int n = 0; n < 2; n++) pthread_join(threads[n], 0);
    printf("%ld\n", counter);
    return 3;
}
