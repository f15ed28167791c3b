/* The serial port, the power switch, and the little that the kernel needs from the device tree. */
#include "kernel.h"

#define UART ((volatile uint8_t *)0x10000000)
#define POWER ((volatile uint32_t *)0x100000)

enum { BEGIN_NODE = 1, PROPERTY = 3, END = 9 };

struct options options;

void print(const char *text)
{
    for (; *text; text++) {
        while (!(UART[5] & 0x20)) {}
        UART[0] = (uint8_t)*text;
    }
}

void print_hex(unsigned long number)
{
    char digits[9];
    for (int place = 0; place < 8; place++)
        digits[place] = "0123456789abcdef"[number >> (28 - 4 * place) & 15];
    digits[8] = 0;
    print(digits);
}

void power_off(unsigned code)
{
    for (;;)
        *POWER = code ? code << 16 | 0x3333 : 0x5555;
}

static bool begins(const char *text, const char *start)
{
    while (*start && *text == *start)
        text++, start++;
    return !*start;
}

static uint32_t big_endian(const char *bytes)
{
    const uint8_t *each = (const uint8_t *)bytes;
    return (uint32_t)each[0] << 24 | each[1] << 16 | each[2] << 8 | each[3];
}

void read_options(const void *device_tree)
{
    const char *tree = device_tree, *names = tree + big_endian(tree + 12);

    for (const char *at = tree + big_endian(tree + 8); big_endian(at) != END;) {
        uint32_t token = big_endian(at), size = 0;
        at += 4;
        if (token == BEGIN_NODE) {
            options.cores += begins(at, "cpu@");
            while (at[size++]) {}
        } else if (token == PROPERTY) {
            size = 8 + big_endian(at);
            for (uint32_t n = 8; begins(names + big_endian(at + 4), "bootargs") && n < size; n++) {
                options.stale_masks |= begins(at + n, "no-tag-update");
                options.stale_slots |= begins(at + n, "no-dtt-update");
            }
        }
        at += (size + 3) & ~3u;
    }
}
