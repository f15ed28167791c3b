/* Starting the tasks, taking their traps, and ending the run. */
#include "kernel.h"

#define SEPC 0x141
#define SCAUSE 0x142
#define STVAL 0x143
#define USER_CALL 8
#define LOAD_FAULT 13
#define STORE_FAULT 15

[[noreturn]] void enter_user(unsigned long argument, void (*pc)(unsigned long), unsigned long stack);

static struct core cores[MOST_CORES];
static unsigned long checksum;
static unsigned finished;
static bool has_options;

[[noreturn]] void boot(unsigned long id, const void *device_tree)
{
    if (id == 0) {
        read_options(device_tree);
        __atomic_store_n(&has_options, true, __ATOMIC_RELEASE);
    }
    while (!__atomic_load_n(&has_options, __ATOMIC_ACQUIRE)) {}
    start_paging(&cores[id], id);
    start_mechanisms();
    enter_user(id, task, USER_DATA + USER_PAGES * PAGE_BYTES);
}

/* The last core to finish speaks for all. */
[[noreturn]] static void finish(unsigned long result)
{
    __atomic_fetch_add(&checksum, result, __ATOMIC_SEQ_CST);
    if (__atomic_add_fetch(&finished, 1, __ATOMIC_SEQ_CST) == options.cores) {
        print("example-kernel: checksum ");
        print_hex(checksum & 0xffffffff);
        print("\n");
        power_off(0);
    }
    for (;;)
        __asm__ volatile("wfi");
}

void trap(unsigned long call, unsigned long argument, unsigned long id)
{
    unsigned long cause = frugal_read(SCAUSE), address = frugal_read(STVAL);
    unsigned long page = (address - USER_DATA) / PAGE_BYTES;

    if (cause == FRUGAL_CAUSE_REFERRAL(FRUGAL_L1I) || cause == FRUGAL_CAUSE_REFERRAL(FRUGAL_L1D)) {
        admit(&cores[id], (int)cause - FRUGAL_CAUSE_REFERRAL(0), address);
    } else if ((cause == LOAD_FAULT || cause == STORE_FAULT) && page < USER_PAGES) {
        page_in(&cores[id], page);
    } else if (cause == USER_CALL && call == CALL_MOVE && argument < DATA_PAGES) {
        move_page(&cores[id], argument);
        frugal_write(SEPC, frugal_read(SEPC) + 4);
    } else if (cause == USER_CALL && call == CALL_EXIT) {
        finish(argument);
    } else {
        print("example-kernel: unexpected trap ");
        print_hex(cause);
        print("\n");
        power_off(1);
    }
}
