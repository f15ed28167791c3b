/* Known calls: `leaf` runs its loop 1000 times under `light`, 3000 under `heavy`, and 500 each
   after a longjmp, in a signal handler and in a thread. `deep` recurses. */
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>

#define APART __attribute__((noinline))

static jmp_buf back;
volatile int sink;

APART void leaf(void) {
    for (int n = 0; n < 100; n++) sink = n;
}

#define CALLER(name, times) \
    APART void name(void) { \
        for (volatile int n = 0; n < times; n++) leaf(); \
    }

CALLER(light, 10)
CALLER(heavy, 30)
CALLER(after_jump, 5)
CALLER(in_handler, 5)
CALLER(in_thread, 5)

APART int deep(int n) { return n < 2 ? sink : (sink = deep(n - 1)) * 3 - (sink = deep(n - 2)) * sink; }
APART void jump(void) { longjmp(back, 1); }
APART void doomed(void) { jump(), sink++; }
APART void handler(int number) { in_handler(), sink = number; }
APART void *thread(void *unused) { return in_thread(), unused; }

int main(void) {
    pthread_t other;
    light();
    heavy();
    deep(12);
    if (!setjmp(back)) doomed();
    after_jump();
    signal(SIGUSR1, handler);
    raise(SIGUSR1);
    pthread_create(&other, 0, thread, 0);
    return pthread_join(other, 0);
}
