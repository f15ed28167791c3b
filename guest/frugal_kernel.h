/* For a kernel under `frugal boot`: the CSRs of the low-power mechanisms. docs/guest-kernels.md says
 * what each does, and what a kernel must do to keep them right. guest/kernel/ is a whole example.
 *
 * They are per core, and open to S-mode and M-mode. Other machines have none of them, and trap.
 * For C and C++, with GCC or Clang; the numbers also serve assembly.
 */
#ifndef FRUGAL_KERNEL_H
#define FRUGAL_KERNEL_H

#define FRUGAL_CSR_FEATURES 0x5c0
#define FRUGAL_CSR_ENTRIES 0x5c1
#define FRUGAL_CSR_INDEX 0x5c2
#define FRUGAL_CSR_PAGE 0x5c3
#define FRUGAL_CSR_FRAME 0x5c4
#define FRUGAL_CSR_PAGES 0x5c5
#define FRUGAL_CSR_TRANSLATE 0x5c8
#define FRUGAL_CSR_MARK 0x5c9
#define FRUGAL_CSR_ENTRY 0x5ca
#define FRUGAL_CSR_PARTITION 0x5cb
#define FRUGAL_CSR_CONTEXT 0x5cc

/* Each cache has these. */
#define FRUGAL_L1I 0
#define FRUGAL_L1D 1
#define FRUGAL_CSR_TAG_SHIFT(cache) (0x5d0 + 8 * (cache))
#define FRUGAL_CSR_TAG_MASK(cache) (0x5d1 + 8 * (cache))
#define FRUGAL_CSR_TAG_ENABLE(cache) (0x5d2 + 8 * (cache))
#define FRUGAL_CSR_TAG_CLEAR(cache) (0x5d3 + 8 * (cache))
#define FRUGAL_CSR_TAG_ADMIT(cache) (0x5d4 + 8 * (cache))
#define FRUGAL_CSR_TAG_TABLE(cache) (0x5d5 + 8 * (cache))

/* The bits of FEATURES. */
#define FRUGAL_HAS_DTT 1
#define FRUGAL_HAS_SEGMENTS 2
#define FRUGAL_HAS_DYNAMIC_TAGS(cache) (4 << (cache))
#define FRUGAL_HAS_STATIC_TAGS(cache) (16 << (cache))

/* The bits of TAG_CLEAR. */
#define FRUGAL_CLEAR_CHECKED 1
#define FRUGAL_CLEAR_REFERRED 2
#define FRUGAL_CLEAR_TABLE 4

/* The rights of an entry. */
#define FRUGAL_READ 1
#define FRUGAL_WRITE 2

/* The exception for the first touch of a page. It can be delegated. */
#define FRUGAL_CAUSE_REFERRAL(cache) (24 + (cache))

#ifndef __ASSEMBLER__

/* Says that this image drives a mechanism, as in FRUGAL_DRIVES("dtt"); it is a statement, for any
 * function that the linker keeps. `frugal boot --with` refuses a mechanism that no image drives. */
#define FRUGAL_DRIVES(mechanism) __asm__ __volatile__("" : : "r"("frugal drives " mechanism))

/* `csr` must be a constant. */
#define frugal_read(csr)                                                                           \
    __extension__({                                                                                \
        unsigned long frugal_value;                                                                \
        __asm__ __volatile__("csrr %0, %1" : "=r"(frugal_value) : "i"(csr));                       \
        frugal_value;                                                                              \
    })
#define frugal_write(csr, value)                                                                   \
    __asm__ __volatile__("csrw %0, %1" : : "i"(csr), "r"((unsigned long)(value)) : "memory")

/* A cache's register, where `cache` need not be a constant: frugal_write_tags(MASK, cache, 0x7). */
#define frugal_write_tags(name, cache, value)                                                      \
    do {                                                                                           \
        if ((cache) == FRUGAL_L1I)                                                                 \
            frugal_write(FRUGAL_CSR_TAG_##name(FRUGAL_L1I), value);                                \
        else                                                                                       \
            frugal_write(FRUGAL_CSR_TAG_##name(FRUGAL_L1D), value);                                \
    } while (0)

/* A line's tag is its physical address shifted right by this. */
static __inline__ unsigned frugal_tag_shift(int cache)
{
    return (unsigned)(cache == FRUGAL_L1I ? frugal_read(FRUGAL_CSR_TAG_SHIFT(FRUGAL_L1I))
                                          : frugal_read(FRUGAL_CSR_TAG_SHIFT(FRUGAL_L1D)));
}

/* Sends the loads and stores between two addresses to a partition or a segment; -1 is the TLB. */
static __inline__ void frugal_mark(unsigned long start, unsigned long end, int which)
{
    for (; start < end; start += 2) {
        frugal_write(FRUGAL_CSR_INDEX, start);
        frugal_write(FRUGAL_CSR_MARK, which + 1);
    }
}

/* Gives a partition of the DTT 2^dimension slots, from a multiple of that. */
static __inline__ void frugal_dtt_partition(unsigned which, unsigned first_slot, unsigned dimension)
{
    frugal_write(FRUGAL_CSR_INDEX, which);
    frugal_write(FRUGAL_CSR_PARTITION, first_slot << 8 | dimension << 1 | 1);
}

/* Writes a slot of the DTT. With no rights it is empty. */
static __inline__ void frugal_dtt_slot(unsigned slot, unsigned long page, unsigned long frame,
                                       unsigned rights)
{
    frugal_write(FRUGAL_CSR_INDEX, slot);
    frugal_write(FRUGAL_CSR_PAGE, page);
    frugal_write(FRUGAL_CSR_FRAME, frame);
    frugal_write(FRUGAL_CSR_ENTRY, rights);
}

/* Writes a segment of arithmetic translation: so many pages, on consecutive frames. */
static __inline__ void frugal_segment(unsigned which, unsigned long page, unsigned long pages,
                                      unsigned long frame, unsigned rights)
{
    frugal_write(FRUGAL_CSR_PAGES, pages);
    frugal_dtt_slot(which, page, frame, rights);
}

#endif
#endif
