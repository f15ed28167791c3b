/* What no oracle can say: stale translations, exact counts, and the mechanisms' CSRs. The last
 * argument chooses. */
#include <string.h>

#include "frugal.h"
#include "frugal_kernel.h"
#include "modes.h"

#define FRAME(n) (0x80400000ul + 4096 * (n))
#define LOW 0x40000000ul
#define ENTRY(address, flags) ((word)(address) >> 2 | (flags))
#define SATP(id) (8ul << (__riscv_xlen - 4) | (word)(id) << (__riscv_xlen == 64 ? 44 : 22) | FRAME(0) >> 12)

CODE(load, "lw a0, (a0)");
/* A hundred loads from each of two pages. */
CODE(sum, "li t0, 100; li t1, 4096; add t1, t1, a0; mv t2, a0; li a0, 0\n"
          "1: lw t3, (t2); add a0, a0, t3; lw t3, (t1); add a0, a0, t3; addi t0, t0, -1; bnez t0, 1b");

static word *const leaves = (word *)FRAME(2);

static void map(void)
{
    word *root = (word *)FRAME(0), *middle = (word *)FRAME(1);
    const int top = __riscv_xlen == 64 ? 30 : 22;
    root[0x80000000 >> top] = ENTRY(0x80000000, 0xcf);
    root[LOW >> top] = ENTRY(__riscv_xlen == 64 ? middle : leaves, 1);
    middle[0] = ENTRY(leaves, 1);
    for (int n = 0; n < 4; n++) {
        leaves[n] = ENTRY(FRAME(8 + n), n == 1 ? 0xe7 : 0xc7);
        *(volatile uint32_t *)FRAME(8 + n) = n + 1;
    }
    write_csr(satp, SATP(1));
    asm volatile("sfence.vma" : : : "memory");
}

/* Page 1 is global. Each fence but the last names something else. */
static void stale(void)
{
#define LOOK printf("%ld%ld ", attempt(LOW, load, S), attempt(LOW + 4096, load, S))
    LOOK;
    leaves[0] = leaves[2], leaves[1] = leaves[3];
    LOOK;
    asm volatile("sfence.vma %0; sfence.vma zero, %1" : : "r"(LOW + 8192), "r"(2) : "memory");
    LOOK;
    asm volatile("sfence.vma zero, %0" : : "r"(1) : "memory");
    LOOK;
    asm volatile("sfence.vma %0" : : "r"(LOW + 4096) : "memory");
    LOOK;
}

static void counts(void)
{
    frugal_roi_begin();
    attempt(LOW, sum, S);
    attempt(FRAME(8), sum, M);
    frugal_roi_end();

    word before, after, stopped;
    asm volatile("csrr %0, minstret; nop; nop; csrr %1, minstret" : "=r"(before), "=r"(after));
    asm volatile("csrwi minstret, 7; csrr %0, minstret" : "=r"(stopped));
    printf("%ld %ld ", after - before, stopped);
    asm volatile("csrwi mcountinhibit, 4; csrr %0, minstret; csrr %1, minstret" : "=r"(before), "=r"(after));
    printf("%ld", after - before);
}

static void segments(word frame)
{
    FRUGAL_DRIVES("arithmetic-translation");
    frugal_segment(1, LOW >> 12, 2, frame >> 12, FRUGAL_READ);
    frugal_mark((word)sum, (word)sum + 40, 1);
    frugal_write(FRUGAL_CSR_TRANSLATE, 1);
    printf("%ld %ld", frugal_read(FRUGAL_CSR_FEATURES), attempt(LOW, sum, S));
}

/* The two frames differ in their lowest bit. */
static void static_tags(word mask)
{
    FRUGAL_DRIVES("static-tags");
    write_csr(satp, 0);
    for (int n = 8; n < 10; n++)
        frugal_write_tags(TABLE, FRUGAL_L1D, FRAME(n) >> frugal_tag_shift(FRUGAL_L1D));
    frugal_write_tags(MASK, FRUGAL_L1D, mask);
    frugal_write_tags(ENABLE, FRUGAL_L1D, 1);
    printf("%ld %ld", frugal_read(FRUGAL_CSR_FEATURES), attempt(FRAME(8), sum, U));
}

int main(int count, char **arguments)
{
    const char *choice = arguments[count - 1];
    begin();
    map();
    if (!strcmp(choice, "stale")) stale();
    if (!strcmp(choice, "counts")) counts();
    if (!strcmp(choice, "segments")) segments(FRAME(8));
    if (!strcmp(choice, "wrong-segments")) segments(FRAME(9));
    if (!strcmp(choice, "tags")) static_tags(1);
    if (!strcmp(choice, "wrong-tags")) static_tags(2);
    return 0;
}
