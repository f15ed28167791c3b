/* An ordinary C program on picolibc: it copies `in` to `out` in capitals, and tries to escape. */
#include <ctype.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

int main(int count, char **arguments)
{
    FILE *in = fopen("in", "r"), *out = fopen("out", "w");
    int byte, bytes = 0;

    for (; in && out && (byte = getc(in)) != EOF; bytes++)
        putc(toupper(byte), out);
    if (in && out && fseek(in, 2, SEEK_SET) == 0)
        printf("%d bytes, the third %c, closed %d\n", bytes, getc(in), fclose(out));
    printf("%s, %.6f, absent %d\n", arguments[count - 1], sqrt(bytes), !fopen("absent", "r"));
    if (!strcmp(arguments[count - 1], "escape"))
        printf("escaped %d %d %d\n", !!fopen("../outside", "r"), !!fopen("link", "r"), !!fopen("../new", "w"));
    return 42;
}
