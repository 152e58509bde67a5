/* Runs srmpc_link.h between stdin and stdout, for the tests. It is also valid C++.
 *
 *   link_driver echo NY NU      decodes every good frame and encodes it again
 *   link_driver device NY NU    is a device with a watchdog of 100 ticks, safe input -1, actuators that
 *                               stop at 10 and readings of sequence + index. It takes records of
 *                               (time: 4 bytes, count: 1 byte, that many received bytes).
 */
#include <stdio.h>
#include <stdlib.h>

#include "srmpc_link.h"

static void echo(srmpc_reader *reader, double *y, double *u, uint8_t *out) {
    for (int byte; (byte = getchar()) != EOF;) {
        if (!srmpc_reader_push(reader, (uint8_t)byte)) continue;
        const srmpc_frame_header header = srmpc_frame_decode(reader->frame, y, u);
        fwrite(out, 1, srmpc_frame_encode(out, header, y, reader->ny, u, reader->nu), stdout);
    }
}

static void serve(srmpc_reader *reader, double *y, double *u, uint8_t *out) {
    double safe_u[255];
    uint8_t record[5];
    srmpc_device device;
    for (int i = 0; i < reader->nu; i++) safe_u[i] = -1.0;
    srmpc_device_init(&device, reader->ny, reader->nu, u, safe_u, 100);
    while (fread(record, 1, sizeof record, stdin) == sizeof record) {
        const uint32_t now = (uint32_t)srmpc_link_load(record, 4);
        srmpc_device_watchdog(&device, now);
        for (int left = record[4]; left > 0; left--) {
            if (!srmpc_reader_push(reader, (uint8_t)getchar())) continue;
            if (srmpc_device_handle(&device, reader->frame, now) == SRMPC_DEVICE_IGNORE) continue;
            for (int i = 0; i < reader->ny; i++) y[i] = (double)device.reply.sequence + i;
            for (int i = 0; i < reader->nu; i++) u[i] = u[i] > 10.0 ? 10.0 : u[i];
            fwrite(out, 1, srmpc_device_reply(&device, y, out), stdout);
        }
    }
}

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    const uint8_t ny = (uint8_t)atoi(argv[2]), nu = (uint8_t)atoi(argv[3]);
    /* Blocks of the exact size, so that the address sanitizer sees a step past the end. */
    uint8_t *in = (uint8_t *)malloc(SRMPC_FRAME_SIZE(ny, nu));
    uint8_t *out = (uint8_t *)malloc(SRMPC_FRAME_SIZE(ny, nu));
    double *y = (double *)malloc(ny * sizeof(double));
    double *u = (double *)malloc(nu * sizeof(double));
    srmpc_reader reader;
    srmpc_reader_init(&reader, in, ny, nu);
    (strcmp(argv[1], "echo") == 0 ? echo : serve)(&reader, y, u, out);
    free(in);
    free(out);
    free(y);
    free(u);
    return 0;
}
