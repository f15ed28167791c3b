/* A small kernel for `frugal boot`. Each core runs one user task in an address space of its own,
 * pages it in on demand, and keeps the core's DTT and tag masks true to its page table. */
#pragma once

#define MOST_CORES 64
#define STACK_BYTES 4096

/* The calls that a task can make, by their numbers in a0. */
#define CALL_MOVE 0
#define CALL_EXIT 1

#ifndef __ASSEMBLER__

#include <stdint.h>

#include "../frugal_kernel.h"

#define PAGE_BYTES 4096ul
/* A task's pages: those of its data, and then that of its stack. */
#define USER_DATA 0x40100000ul
#define DATA_PAGES 7
#define USER_PAGES 8
#define MOST_TAGS 1024

/* The tags that a cache may meet while a task runs. */
struct tags {
    unsigned long admitted[MOST_TAGS];
    unsigned count;
};

struct core {
    unsigned long *root;
    /* By page; 0 while it is absent. */
    unsigned long frames[USER_PAGES];
    struct tags tags[2];
};

/* What the command line can turn off, to show what goes wrong. */
struct options {
    unsigned cores;
    bool stale_masks, stale_slots;
};
extern struct options options;

extern char user_start[], user_end[];
void task(unsigned long id);

void read_options(const void *device_tree);
void print(const char *text);
void print_hex(unsigned long number);
[[noreturn]] void power_off(unsigned code);

void start_paging(struct core *core, unsigned long id);
void page_in(struct core *core, unsigned page);
void move_page(struct core *core, unsigned page);

void start_mechanisms(void);
void load_slot(unsigned page, unsigned long frame);
void admit(struct core *core, int cache, unsigned long address);
void withdraw(struct core *core, unsigned long frame);

#endif
