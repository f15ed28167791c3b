/* The kernel runs at its physical addresses. The task's code is loaded after it, and mapped low. */
ENTRY(_start)
SECTIONS {
    . = 0x80000000;
    .text : { *(.text.start) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .data : { *(.data .data.* .sdata .sdata.*) }
    .bss : { *(.bss .bss.* .sbss .sbss.*) }
    user_frames = ALIGN(4096);
    .user 0x40000000 : AT(user_frames) {
        user_start = .;
        *(.user)
        user_end = .;
    }
}
ASSERT(user_end - user_start <= 4096, "the task's code has one page")
