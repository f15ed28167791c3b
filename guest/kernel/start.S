/* Reset, in M-mode with no firmware, and the way into and out of the kernel. */
#include "kernel.h"

#if __riscv_xlen == 64
#define SAVE sd
#define LOAD ld
#define WORD 8
#else
#define SAVE sw
#define LOAD lw
#define WORD 4
#endif

/* All that a C function may change. */
#define SCRATCH ra, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7

    .section .text.start, "ax"
    .globl _start
    .type _start, @function
_start:
    /* S-mode may use all of memory, and takes every exception. */
    li t0, -1
    csrw pmpaddr0, t0
    csrwi pmpcfg0, 0x1f
    csrw medeleg, t0
    li t0, 1 << 11
    csrw mstatus, t0
    lla t0, boot
    csrw mepc, t0
    lla t0, trap_entry
    csrw stvec, t0

    mv tp, a0
    addi t0, a0, 1
    li t1, STACK_BYTES
    mul t0, t0, t1
    lla sp, stacks
    add sp, sp, t0
    csrw sscratch, sp
    mret
    .size _start, . - _start

/* Traps come only from U-mode, where sscratch has the kernel's stack. No task uses tp. */
    .text
    .balign 4
    .type trap_entry, @function
trap_entry:
    csrrw sp, sscratch, sp
    addi sp, sp, -16 * WORD
    .set place, 0
    .irp register, SCRATCH
    SAVE \register, place(sp)
    .set place, place + WORD
    .endr
    mv a2, tp
    call trap
    .set place, 0
    .irp register, SCRATCH
    LOAD \register, place(sp)
    .set place, place + WORD
    .endr
    addi sp, sp, 16 * WORD
    csrrw sp, sscratch, sp
    sret
    .size trap_entry, . - trap_entry

/* enter_user(argument, pc, stack) */
    .globl enter_user
    .type enter_user, @function
enter_user:
    csrw sepc, a1
    mv sp, a2
    sret
    .size enter_user, . - enter_user

    .bss
    .balign 16
stacks:
    .zero MOST_CORES * STACK_BYTES
