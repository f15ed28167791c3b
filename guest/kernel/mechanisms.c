/* The drivers for the direct translation table and for dynamic tags. To try an algorithm of your
 * own, change fewest_low_bits. */
#include "kernel.h"

/* The task's pages are consecutive, so their low bits differ, and one partition holds them. */
#define DIMENSION 3
static_assert(USER_PAGES <= 1 << DIMENSION);

static bool has(unsigned long feature)
{
    return frugal_read(FRUGAL_CSR_FEATURES) & feature;
}

void start_mechanisms(void)
{
    FRUGAL_DRIVES("dtt");
    FRUGAL_DRIVES("dynamic-tags");
    if (has(FRUGAL_HAS_DTT)) {
        frugal_dtt_partition(0, 0, DIMENSION);
        frugal_mark((unsigned long)user_start, (unsigned long)user_end, 0);
        frugal_write(FRUGAL_CSR_TRANSLATE, 1);
    }
    for (int cache = FRUGAL_L1I; cache <= FRUGAL_L1D; cache++)
        frugal_write_tags(ENABLE, cache, has(FRUGAL_HAS_DYNAMIC_TAGS(cache)));
}

void load_slot(unsigned page, unsigned long frame)
{
    unsigned long number = USER_DATA / PAGE_BYTES + page;
    if (has(FRUGAL_HAS_DTT))
        frugal_dtt_slot(number % (1 << DIMENSION), number, frame, FRUGAL_READ | FRUGAL_WRITE);
}

/* The algorithm of Petrov, Tracy and Orailoglu. */
static unsigned long fewest_low_bits(const struct tags *tags)
{
    unsigned long mask = 0;
    for (unsigned one = 0; one < tags->count; one++)
        for (unsigned other = 0; other < one; other++)
            while (((tags->admitted[one] ^ tags->admitted[other]) & mask) == 0)
                mask = mask << 1 | 1;
    return mask;
}

static void update_mask(struct tags *tags, int cache)
{
    if (!options.stale_masks)
        frugal_write_tags(MASK, cache, fewest_low_bits(tags));
}

/* A frame has several tags if a way of the cache is smaller than it. */
static unsigned long tag_of(unsigned long frame, unsigned long offset, int cache)
{
    return (frame * PAGE_BYTES + offset) >> frugal_tag_shift(cache);
}

static unsigned place_of(const struct tags *tags, unsigned long tag)
{
    unsigned place = 0;
    while (place < tags->count && tags->admitted[place] != tag)
        place++;
    return place;
}

/* The task has touched a page whose R bit is clear. */
void admit(struct core *core, int cache, unsigned long address)
{
    struct tags *tags = &core->tags[cache];
    unsigned long frame = frugal_read(FRUGAL_CSR_FRAME);
    unsigned known = tags->count;

    for (unsigned long tag = tag_of(frame, 0, cache); tag <= tag_of(frame, PAGE_BYTES - 1, cache); tag++)
        if (place_of(tags, tag) == tags->count && tags->count < MOST_TAGS)
            tags->admitted[tags->count++] = tag;
    if (tags->count == MOST_TAGS)
        frugal_write_tags(ENABLE, cache, 0);
    else if (tags->count > known)
        update_mask(tags, cache);
    frugal_write_tags(ADMIT, cache, address);
}

/* A frame of data is the task's no more. Its lines may still be cached and checked, and the narrower
 * mask would take them for another's. Another frame may share a tag with it, and must ask again. */
void withdraw(struct core *core, unsigned long frame)
{
    struct tags *tags = &core->tags[FRUGAL_L1D];
    unsigned long last = tag_of(frame, PAGE_BYTES - 1, FRUGAL_L1D);

    if (!has(FRUGAL_HAS_DYNAMIC_TAGS(FRUGAL_L1D)))
        return;
    for (unsigned long tag = tag_of(frame, 0, FRUGAL_L1D); tag <= last; tag++) {
        unsigned place = place_of(tags, tag);
        if (place < tags->count)
            tags->admitted[place] = tags->admitted[--tags->count];
    }
    frugal_write_tags(CLEAR, FRUGAL_L1D, FRUGAL_CLEAR_CHECKED | FRUGAL_CLEAR_REFERRED);
    update_mask(tags, FRUGAL_L1D);
}
