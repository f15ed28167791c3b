/* The serial port, the PLIC and the virtio disk. It prints what happens, for an oracle. It expects
 * "hi\n" as input, and a disk whose sector n is full of the byte n. */
#include <string.h>

#include "modes.h"

#define UART ((volatile uint8_t *)0x10000000)
#define PLIC(offset) (*(volatile uint32_t *)(0xc000000 + (offset)))
#define CLAIM PLIC(0x200004)
#define DISK(offset) (*(volatile uint32_t *)(0x10001000 + (offset)))
#define IS_RAISED (int)(read_csr(mip) >> 11 & 1)

static void serial(void)
{
    UART[7] = 0x5a;
    UART[3] = 0x83;
    UART[0] = 12;
    printf("scratch %x, divisor %d, line %x\n", UART[7], UART[0], UART[3]);
    UART[3] = 3;
    for (int byte = 0; byte != '\n'; printf("received %x\n", byte)) {
        while (!(UART[5] & 1)) {}
        byte = UART[0];
    }
    UART[2] = 1;
    UART[4] = 0x1a;
    UART[0] = 'x';
    printf("looped: modem %x, status %x", UART[6] & 0xf0, UART[5]);
    printf(", byte %c\n", UART[0]);
    UART[4] = 0;

    /* The empty transmitter interrupts, once its priority is above the threshold. */
    PLIC(4 * 10) = 2;
    PLIC(0x200000) = 2;
    PLIC(0x2000) = 1 << 10 | 1 << 1;
    UART[1] = 2;
    printf("pending %lx, raised %d\n", (word)PLIC(0x1000), IS_RAISED);
    PLIC(0x200000) = 1;
    printf("raised %d, for S-mode %ld\n", IS_RAISED, read_csr(mip) >> 9 & 1);
    word source = CLAIM;
    printf("claimed %ld, raised %d", source, IS_RAISED);
    printf(", reason %x", UART[2]);
    printf(", then %x\n", UART[2]);
    UART[1] = 0;
    CLAIM = source;
    printf("then %ld\n", (word)CLAIM);
}

static volatile struct { uint64_t address; uint32_t size; uint16_t flags, next; } table[8] __attribute__((aligned(16)));
static volatile struct { uint16_t flags, index, ring[8]; } available;
static volatile struct { uint16_t flags, index; uint32_t ring[8][2]; } used;
static uint8_t buffer[1024];

static void request(uint32_t kind, uint64_t sector, uint32_t size)
{
    static volatile struct { uint32_t kind, reserved; uint64_t sector; } header;
    static volatile uint8_t status;
    const void *parts[] = {(void *)&header, buffer, buffer + 100, (void *)&status};
    const uint32_t sizes[] = {16, 100, size - 100, 1};

    header.kind = kind, header.sector = sector;
    for (int n = 0; n < 4; n++) {
        table[n].address = (word)parts[n], table[n].size = sizes[n], table[n].next = size ? n + 1 : 3;
        table[n].flags = (n < 3) | (n == 3 || (n > 0 && kind == 0)) << 1;
    }
    available.index++;
    asm volatile("fence" : : : "memory");
    DISK(0x50) = 0;
    while (!IS_RAISED)
        asm volatile("wfi" : : : "memory");
    word source = CLAIM;
    printf("request %ld of sector %ld: source %ld, reason %ld, used %d, status %d, bytes %x %x\n", (word)kind,
           (word)sector, source, (word)DISK(0x60), used.index, status, buffer[0], buffer[1023]);
    DISK(0x64) = 1;
    CLAIM = source;
}

static void disk(void)
{
    printf("magic %lx, version %ld, device %ld, sectors %ld; next slot %ld\n", (word)DISK(0), (word)DISK(4),
           (word)DISK(8), (word)DISK(0x100), (word)DISK(0x1008));
    DISK(0x70) = 3;
    DISK(0x24) = 1, DISK(0x20) = 1;
    DISK(0x70) = 11;
    DISK(0x30) = 0, DISK(0x38) = 8;
    DISK(0x80) = (word)table, DISK(0x90) = (word)&available, DISK(0xa0) = (word)&used;
    DISK(0x44) = 1;
    DISK(0x70) = 15;
    PLIC(4 * 1) = 3;
    write_csr(mie, 1 << 11);

    /* The buffer is dirty in the cache when the disk reads it, and cached when it writes it. */
    request(0, 2, 1024);
    memset(buffer, 0xab, 512);
    request(1, 127, 1024);
    request(0, 126, 1024);
    request(0, 128, 1024);
    request(4, 0, 0);
    request(0, 255, 1024);
    request(99, 0, 0);

    /* A chain with no end. */
    table[0].next = 0;
    available.index++;
    DISK(0x50) = 0;
    for (int n = 0; n < 1000000 && !(DISK(0x70) & 64); n++) {}
    printf("status %lx", (word)DISK(0x70));
    DISK(0x70) = 0;
    printf(", after a reset %lx\n", (word)DISK(0x70));
}

int main(void)
{
    begin();
    serial();
    disk();
    return 0;
}
