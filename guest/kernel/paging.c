/* Page tables, Sv32 or Sv39, and the frames behind a task's pages. */
#include "kernel.h"

#define SATP 0x180
#if __riscv_xlen == 64
#define LEVELS 3
#define INDEX_BITS 9
#define SATP_OF(id) (8ul << 60 | (id) << 44)
#else
#define LEVELS 2
#define INDEX_BITS 10
#define SATP_OF(id) (1ul << 31 | (id) << 22)
#endif

enum { VALID = 1, READ = 2, WRITE = 4, EXECUTE = 8, USER = 16, GLOBAL = 32, USED = 0xc0 };

#define RAM 0x80000000ul
/* Frames come from these 8 MB. */
#define POOL (0x80800000ul / PAGE_BYTES)
#define POOL_FRAMES 2048

extern char user_frames[];

/* RAM starts as zeros and no frame is given twice. They are scattered, as on a system that has been
 * running for a while. */
static unsigned long new_frame(void)
{
    static unsigned given;
    unsigned number = __atomic_fetch_add(&given, 1, __ATOMIC_RELAXED);
    return POOL + number * (2 * number + 37) % POOL_FRAMES;
}

/* Level 0 is that of pages. */
static void map(struct core *core, unsigned long address, unsigned long frame, int level,
                unsigned flags)
{
    unsigned long *table = core->root;
    for (int at = LEVELS - 1;; at--) {
        unsigned long *entry = &table[(address / PAGE_BYTES >> at * INDEX_BITS) % (1 << INDEX_BITS)];
        if (at == level) {
            *entry = frame << 10 | flags | USED | VALID;
            return;
        }
        if (!(*entry & VALID))
            *entry = new_frame() << 10 | VALID;
        table = (unsigned long *)((*entry >> 10) * PAGE_BYTES);
    }
}

void start_paging(struct core *core, unsigned long id)
{
    unsigned long largest = PAGE_BYTES << (LEVELS - 1) * INDEX_BITS;

    core->root = (unsigned long *)(new_frame() * PAGE_BYTES);
    for (unsigned long at = RAM; at < (POOL + POOL_FRAMES) * PAGE_BYTES; at += largest)
        map(core, at, at / PAGE_BYTES, LEVELS - 1, READ | WRITE | EXECUTE | GLOBAL);
    /* The devices. */
    for (unsigned long at = 0; at <= 0x10000000; at += largest)
        map(core, at, at / PAGE_BYTES, LEVELS - 1, READ | WRITE | GLOBAL);
    map(core, (unsigned long)user_start, (unsigned long)user_frames / PAGE_BYTES, 0, EXECUTE | USER);
    frugal_write(SATP, SATP_OF(id) | (unsigned long)core->root / PAGE_BYTES);
    __asm__ volatile("sfence.vma" : : : "memory");
}

static void set_frame(struct core *core, unsigned page, unsigned long frame)
{
    unsigned long address = USER_DATA + page * PAGE_BYTES;
    core->frames[page] = frame;
    map(core, address, frame, 0, READ | WRITE | USER);
    __asm__ volatile("sfence.vma %0" : : "r"(address) : "memory");
}

void page_in(struct core *core, unsigned page)
{
    set_frame(core, page, new_frame());
    load_slot(page, core->frames[page]);
}

/* What compaction or copy-on-write would do. The fence reaches the TLBs, and nothing else. */
void move_page(struct core *core, unsigned page)
{
    unsigned long old = core->frames[page], frame = new_frame();
    const volatile unsigned long *from = (unsigned long *)(old * PAGE_BYTES);
    unsigned long *to = (unsigned long *)(frame * PAGE_BYTES);

    for (unsigned n = 0; n < PAGE_BYTES / sizeof *to; n++)
        to[n] = from[n];
    set_frame(core, page, frame);
    withdraw(core, old);
    if (!options.stale_slots)
        load_slot(page, frame);
}
