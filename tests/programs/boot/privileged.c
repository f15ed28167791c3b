/* Traps, delegation, interrupts, counters, PMP and paging. It prints what happens, for an oracle. */
#include "modes.h"

CODE(call, "ecall");
CODE(stop, "ebreak");
CODE(nothing, "nop");
CODE(load, "lw a0, (a0)");
CODE(store, "sw a0, (a0); li a0, 0");
CODE(swap, "amoswap.w a0, a0, (a0)");
CODE(wait, "wfi");
CODE(fence, "sfence.vma");
CODE(leave_s, "csrw sepc, ra; li t0, 256; csrs sstatus, t0; sret");
CODE(leave_m, "mret");
CODE(read_scratch, "csrr t0, sscratch");
CODE(read_status, "csrr t0, mstatus");
CODE(read_satp, "csrr t0, satp");
CODE(read_absent, "csrr t0, 0x7c0");
CODE(write_id, "csrw mhartid, zero");
CODE(read_cycle, "csrr t0, cycle");
CODE(read_time, "csrr t0, time");
CODE(read_alarm, "csrr t0, 0x14d");
CODE(enable_s, "csrsi sstatus, 2; csrci sstatus, 2");
CODE(enable_m, "csrsi mstatus, 8; csrci mstatus, 8");
CODE(float_write, "fmv.w.x ft0, a0; csrr a0, sstatus; srli a0, a0, 13; andi a0, a0, 3");
CODE(float_read, "fmv.x.w a0, ft0; csrr a0, sstatus; srli a0, a0, 13; andi a0, a0, 3");
/* Loads and stores as the mode in the low bits of the address. */
#define AS "li t0, 3 << 11; csrc mstatus, t0; andi t0, a0, 3; slli t0, t0, 11; csrs mstatus, t0; " \
           "andi a0, a0, -4; li t0, 1 << 17; csrs mstatus, t0; "
CODE(load_as, AS "lw a0, (a0)");
CODE(store_as, AS "sw a0, (a0); li a0, 0");

#define EACH_MODE(what, code, argument)                                                            \
    for (int mode = U; mode <= M; mode += mode + 1) show(what, mode, code, argument)

static void instructions(void)
{
    for (int delegated = 0; delegated < 2; delegated++) {
        write_csr(medeleg, delegated ? 1 << 2 | 1 << 3 | 1 << 5 : 0);
        EACH_MODE("ecall", call, 0);
        EACH_MODE("ebreak", stop, 0);
        EACH_MODE("sscratch", read_scratch, 1);
        EACH_MODE("mstatus", read_status, 1);
        EACH_MODE("no such CSR", read_absent, 1);
        EACH_MODE("a read-only CSR", write_id, 1);
        EACH_MODE("a load from nothing", load, 0x8000000);
    }
    write_csr(medeleg, 0);
    show("a store to nothing", M, store, 0x8000000);
    show("a fetch from nothing", M, (void *)0x8000000, 0);
    show("mret", S, leave_m, 0);
    show("sfence.vma", U, fence, 0);
    show("wfi", U, wait, 0);
    for (int trapping = 0; trapping < 2; trapping++) {
        show("sret", S, leave_s, 2);
        show("sfence.vma", S, fence, 2);
        show("satp", S, read_satp, 2);
        set_csr(mstatus, TVM | TW | TSR);
    }
    show("wfi with TW", S, wait, 0);
    clear_csr(mstatus, TVM | TW | TSR);
    for (int state = 0; state < 4; state++) {
        write_csr(mstatus, (read_csr(mstatus) & ~FS) | state << 13);
        show("FS after a read", S, float_read, 0);
        show("FS after a write", S, float_write, 0x3f800000 + state);
        printf("SD %d\n", (long)read_csr(mstatus) < 0);
    }
}

static void counters(void)
{
    for (int enabled = 0; enabled < 4; enabled++) {
        write_csr(mcounteren, enabled & 1 ? 1 : 2);
        write_csr(scounteren, enabled & 2 ? 1 : 2);
        EACH_MODE("cycle", read_cycle, 0);
        EACH_MODE("time", read_time, 0);
    }
}

static void interrupts(void)
{
    for (int delegated = 0; delegated < 2; delegated++) {
        write_csr(mideleg, delegated ? 0x222 : 0);
        write_csr(mie, 0xaaa);
        MSIP[0] = 1;
        MTIMECMP[0] = MTIMECMP[1] = 0;
        write_csr(mip, 0x222);
        printf("sip %lx, mip %lx\n", read_csr(sip) & 0xfff, read_csr(mip) & 0xfff);
        /* Within each mode they go in the order external, software, timer. */
        static const int order[] = {3, 7, 9, 1, 5};
        for (int n = 0; n < 5; n++) {
            write_csr(mie, n < 2 ? (n == 0 ? 0x88 : 0x80) | (delegated ? 0x222 : 0) : 1 << order[n] | (n == 3) << 5);
            clear_csr(mstatus, MIE | 0x80 | SIE);
            EACH_MODE("masked", nothing, 0);
            show("enabled", S, enable_s, 0);
            clear_csr(mstatus, MIE | 0x80 | SIE);
            show("enabled", M, enable_m, 0);
        }
    }
    MSIP[0] = 0;
    write_csr(mip, 0);
    clear_csr(mstatus, MIE | 0x80 | SIE);

    /* wfi ends for an interrupt that is not taken. */
    write_csr(mie, 1 << 7);
    uint32_t due = MTIME + 20000;
    MTIMECMP[0] = due;
    asm volatile("wfi");
    printf("woke on time: %d\n", MTIME >= due && read_csr(mip) >> 7 & 1);
    MTIMECMP[1] = -1;
    write_csr(mie, 0);

    write_csr(mcounteren, 2);
    show("stimecmp, with no STCE", S, read_alarm, 0);
#if __riscv_xlen == 64
    set_csr(0x30a, 1ul << 63);
#else
    set_csr(0x31a, 1ul << 31);
    write_csr(0x15d, 0);
#endif
    show("stimecmp", S, read_alarm, 0);
    write_csr(0x14d, MTIME + 20000);
    write_csr(mie, 1 << 5);
    asm volatile("wfi");
    show("Sstc", U, nothing, 0);
    write_csr(mie, 0);
}

#define PAGE(n) (0x80400000ul + 4096 * (n))

static void protection(void)
{
    uint16_t *code = (uint16_t *)PAGE(0);
    code[0] = code[32] = 0x8082; /* ret */
    asm volatile("fence.i" : : : "memory");
    /* 64 bytes as a power of two, 4 bytes, and then a range from there. */
    write_csr(pmpaddr0, PAGE(0) / 4 + 7);
    write_csr(pmpaddr1, PAGE(0) / 4 + 32);
    write_csr(pmpaddr2, PAGE(2) / 4);
    for (word rights = 0; rights < 8; rights += rights == 1 || rights == 5 ? 2 : 1) {
        write_csr(pmpcfg0, (0x18 | rights) | (0x10 | 1) << 8 | (0x08 | rights) << 16);
        asm volatile("sfence.vma");
        show("NAPOT load", U, load, PAGE(0) + 60);
        show("NAPOT store", S, store, PAGE(0) + 56);
        show("NAPOT fetch", U, code, 5);
        show("beside it", U, store, PAGE(0) + 68);
        show("NA4 store", U, store, PAGE(0) + 128);
        show("TOR load", S, load, PAGE(1) + 4092);
        show("TOR store", U, store, PAGE(1));
        show("above it", U, store, PAGE(2));
        show("not locked", M, store, PAGE(1));
        show("MPRV", M, store_as, PAGE(1) + U);
    }
    write_csr(pmpaddr0, PAGE(3) / 4 + 511);
    write_csr(pmpcfg0, 0x99);
    write_csr(pmpcfg0, 0x1f);
    write_csr(pmpaddr0, 0);
    asm volatile("sfence.vma");
    printf("locked: %lx %lx\n", read_csr(pmpcfg0), read_csr(pmpaddr0));
    show("locked load", M, load, PAGE(3));
    show("locked store", M, store, PAGE(3));
}

static void paging(void)
{
    const int bits = __riscv_xlen == 64 ? 9 : 10, top = __riscv_xlen == 64 ? 30 : 22;
    word *root = (word *)PAGE(8), *middle = (word *)PAGE(9), *leaves = (word *)PAGE(10);
    word *above = __riscv_xlen == 64 ? middle : root + 256, low = 0x40000000;
#define ENTRY(address, flags) ((word)(address) >> 2 | (flags))
    root[0x80000000 >> top] = ENTRY(0x80000000, 0xcf);
    root[low >> top] = ENTRY(middle, 1);
    above[0] = ENTRY(leaves, 1);
    *(uint32_t *)PAGE(12) = 0x8082;
    *(uint32_t *)PAGE(13) = 13;
    asm volatile("fence.i" : : : "memory");
    write_csr(satp, 8ul << (__riscv_xlen - 4) | PAGE(8) >> 12);

    for (word flags = 0; flags < 32; flags++) {
        /* V, R, W, X and U. */
        for (word extra = 0; extra < 4 && (flags & 15) != 1; extra++) {
            write_csr(mstatus, (read_csr(mstatus) & ~(SUM | MXR)) | extra << 18);
            printf("%02lx %lx:", flags, extra);
            for (int n = 0; n < 5; n++) {
                leaves[1] = ENTRY(PAGE(12), flags);
                asm volatile("sfence.vma" : : : "memory");
                if (n < 4)
                    attempt(low + 4096 + 8 + n % 2, n < 2 ? load_as : store_as, M);
                else
                    attempt(0, (void *)low + 4096, S);
                printf(" %ld/%lx", read_csr(mcause), leaves[1] >> 6 & 3);
            }
            printf("\n");
        }
    }
    clear_csr(mstatus, SUM | MXR);

    above[1] = ENTRY(PAGE(0), 0xc7);
    above[2] = ENTRY(PAGE(1), 0xc7);
    above[3] = ENTRY(PAGE(3), 1);
    leaves[2] = ENTRY(0x8000000, 0xc7);
    leaves[3] = ENTRY(PAGE(13), 0xc7);
    leaves[5] = ENTRY(leaves, 1);
    leaves[6] = ENTRY(PAGE(3), 0xc7);
    asm volatile("sfence.vma" : : : "memory");
    show("a superpage", S, load, low + (4096ul << bits) + 13 * 4096);
    show("one that is misaligned", S, load, low + (8192ul << bits));
    show("an empty table", S, load, low + (12288ul << bits));
    show("a page of nothing", S, store, low + 2 * 4096);
    show("into a hole", S, load, low + 4 * 4096 - 2);
    show("a table too many", S, load, low + 5 * 4096);
    show("a protected frame", S, store, low + 6 * 4096);
    show("an atomic update", S, swap, low + 3 * 4096);
    show("not canonical", S, load, low + 3 * 4096 + (__riscv_xlen == 64 ? (word)1 << (__riscv_xlen - 1) : 0));
    leaves[3] = ENTRY(PAGE(12), 0xc7);
    asm volatile("sfence.vma %0" : : "r"(low + 3 * 4096) : "memory");
    show("after a fence", S, load, low + 3 * 4096);
    above[1] = 0;
    asm volatile("sfence.vma %0" : : "r"(low + (4096ul << bits)) : "memory");
    show("a superpage, fenced by another of its pages", S, load, low + (4096ul << bits) + 13 * 4096);
}

int main(void)
{
    begin();
    instructions();
    counters();
    interrupts();
    protection();
    paging();
    return 0;
}
