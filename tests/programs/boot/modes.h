/* For programs that begin in M-mode: trying a function in any mode, and seeing how it ends. */
#pragma once

#include <stdint.h>
#include <stdio.h>

typedef unsigned long word;

#define read_csr(csr) ({ word value_; asm volatile("csrr %0, " #csr : "=r"(value_)); value_; })
#define write_csr(csr, value) asm volatile("csrw " #csr ", %0" : : "r"((word)(value)) : "memory")
#define set_csr(csr, bits) asm volatile("csrs " #csr ", %0" : : "r"((word)(bits)) : "memory")
#define clear_csr(csr, bits) asm volatile("csrc " #csr ", %0" : : "r"((word)(bits)) : "memory")

enum { U, S, M = 3 };
enum { SIE = 2, MIE = 8, FS = 3 << 13, MPRV = 1 << 17, SUM = 1 << 18, MXR = 1 << 19 };
enum { TVM = 1 << 20, TW = 1 << 21, TSR = 1 << 22 };

#define MTIME (*(volatile uint32_t *)0x200bff8)
#define MTIMECMP ((volatile uint32_t *)0x2004000)
#define MSIP ((volatile uint32_t *)0x2000000)

/* Calls `code(argument)` in a mode, and comes back at the first trap that reaches M-mode. A return,
 * and a trap that goes to S-mode, both end in an ecall. The result is a0. */
word attempt(word argument, void *code, int mode);
extern char returned[], to_machine[], to_supervisor[];
asm(".text\n"
    "attempt: li t0, 3 << 11; csrc mstatus, t0; slli a2, a2, 11; csrs mstatus, a2\n"
    "  csrw mepc, a1; csrw mscratch, ra; la ra, returned; mret\n"
    "returned: ecall\n"
    ".balign 4; to_supervisor: ecall\n"
    ".balign 4; to_machine: li t0, 1 << 17; csrc mstatus, t0; csrr ra, mscratch; ret\n");

/* Defines a function of a few instructions. */
#define CODE(name, text) extern char name[]; asm(".text; .balign 4; " #name ": " text "; ret")

static void begin(void)
{
    write_csr(mtvec, to_machine);
    write_csr(stvec, to_supervisor);
    write_csr(pmpaddr15, -1);
#if __riscv_xlen == 64
    write_csr(pmpcfg2, 0x1ful << 56);
#else
    write_csr(pmpcfg3, 0x1ful << 24);
#endif
    MTIMECMP[1] = -1;
}

/* Prints how an attempt ends: its result, or its trap and where that went. */
static void show(const char *what, int mode, void *code, word argument)
{
    word result = attempt(argument, code, mode), pc = read_csr(mepc);
    int delegated = pc == (word)to_supervisor;
    word cause = delegated ? read_csr(scause) : read_csr(mcause);
    word value = delegated ? read_csr(stval) : read_csr(mtval);

    printf("%s in %c: ", what, "US?M"[mode]);
    if (pc == (word)returned && (long)cause > 0)
        printf("gave %lx\n", result);
    else if ((long)cause < 0)
        printf("interrupt %ld to %c\n", cause & 63, "MS"[delegated]);
    else
        printf("exception %ld to %c at %+ld, value %lx\n", cause, "MS"[delegated],
               (long)((delegated ? read_csr(sepc) : pc) - (word)code), cause == 3 ? 0 : value);
}
