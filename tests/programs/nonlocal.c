/* Leaves functions by every way but a plain return. */
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

static sigjmp_buf out;
static volatile int ticks;

static void tick(int number) {
    if (++ticks == 20) siglongjmp(out, number);
}

__attribute__((noinline)) static long dive(long depth, long sum) {
    if (depth == 0) siglongjmp(out, sum % 100 + 1);
    return dive(depth - 1, sum * 3 + depth) + ticks;
}

__attribute__((noinline)) static long interpret(const unsigned char *code) {
    static void *const steps[] = {&&add, &&twice, &&stop};
    long value = 1;
    goto *steps[*code++];
add:
    value += 5;
    goto *steps[*code++];
twice:
    value *= 2;
    goto *steps[*code++];
stop:
    return value;
}

static int order(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

int main(int count, char **arguments) {
    (void)arguments;
    double kept = count * 1.5;
    int thrown = sigsetjmp(out, 1);
    if (!thrown) dive(12, count);
    printf("%d %.1f %ld\n", thrown, kept, interpret((unsigned char[]){0, 1, 1, 0, 2}));

    signal(SIGALRM, tick);
    if (!sigsetjmp(out, 1)) {
        setitimer(ITIMER_REAL, &(struct itimerval){{0, 50}, {0, 50}}, 0);
        for (int numbers[40];;) {
            for (int n = 0; n < 40; n++) numbers[n] = n * 17 % 41;
            for (int n = 1; n < 40; n++) numbers[0] += order(numbers + n, numbers);
            __asm__ volatile("" : : "r"(numbers) : "memory");
        }
    }
    setitimer(ITIMER_REAL, &(struct itimerval){0}, 0);

    int numbers[] = {3, 1, 2}, status;
    qsort(numbers, 3, sizeof *numbers, order);
    if (!fork()) _exit(numbers[2]);
    wait(&status);
    printf("%s %d %.1f\n", "child", WEXITSTATUS(status), kept);
}
