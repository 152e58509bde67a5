/* Serial frames between a controller and a device, as docs/serial.md specifies them.
 *
 * Header-only C99 or C++. It uses no heap, no globals, no clock and no I/O: the caller owns every
 * buffer and moves the bytes. Frames and the reader serve either end of the line. srmpc_device adds
 * the rules of the end that has the sensors and actuators, with its watchdog.
 */
#ifndef SRMPC_LINK_H
#define SRMPC_LINK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Fails to compile where double has 32 bits, as it has by default on 8-bit AVR. */
typedef char srmpc_link_needs_a_64_bit_double[sizeof(double) == 8 ? 1 : -1];

/* ---- Frames ---- */

#define SRMPC_LINK_VERSION 1u
#define SRMPC_LINK_SYNC_0 0xA5u
#define SRMPC_LINK_SYNC_1 0x5Au
#define SRMPC_LINK_HEADER_SIZE 12u

/* Bytes in every frame of a link with ny readings and nu inputs. */
#define SRMPC_FRAME_SIZE(ny, nu) (SRMPC_LINK_HEADER_SIZE + 8u * ((size_t)(ny) + (size_t)(nu)) + 4u)

#define SRMPC_FRAME_REQUEST 1u     /* controller: measure now */
#define SRMPC_FRAME_MEASUREMENT 2u /* device: y, and the u held up to it */
#define SRMPC_FRAME_INPUT 3u       /* controller: u and the step's status bits */
#define SRMPC_FRAME_APPLIED 4u     /* device: the u that the actuators took */
#define SRMPC_FRAME_SAFE 5u        /* controller: take this u and keep it */

/* In the status of a device's frame: u is the device's own safe input. */
#define SRMPC_LINK_WATCHDOG 1u

typedef struct {
    uint8_t kind;
    uint16_t status;
    uint32_t sequence;
} srmpc_frame_header;

static inline void srmpc_link_store(uint8_t *bytes, uint64_t value, size_t count) {
    for (size_t i = 0; i < count; i++, value >>= 8) bytes[i] = (uint8_t)value;
}

static inline uint64_t srmpc_link_load(const uint8_t *bytes, size_t count) {
    uint64_t value = 0;
    while (count > 0) value = value << 8 | bytes[--count];
    return value;
}

static inline void srmpc_link_store_doubles(uint8_t *bytes, const double *values, size_t count) {
    for (size_t i = 0; i < count; i++) {
        uint64_t bits = 0;
        if (values) memcpy(&bits, &values[i], 8);
        srmpc_link_store(bytes + 8 * i, bits, 8);
    }
}

static inline void srmpc_link_load_doubles(const uint8_t *bytes, double *values, size_t count) {
    for (size_t i = 0; values && i < count; i++) {
        const uint64_t bits = srmpc_link_load(bytes + 8 * i, 8);
        memcpy(&values[i], &bits, 8);
    }
}

/* The CRC-32 of zlib and Ethernet. Bit by bit, since a table would cost 1 KiB of flash. */
static inline uint32_t srmpc_link_crc32(const uint8_t *bytes, size_t count) {
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t i = 0; i < count; i++) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ ((crc & 1u) ? 0xEDB88320u : 0u);
    }
    return ~crc;
}

/* Fills SRMPC_FRAME_SIZE(ny, nu) bytes and returns that size. A NULL y or u is sent as zeros. */
static inline size_t srmpc_frame_encode(uint8_t *frame, srmpc_frame_header header, const double *y,
                                        uint8_t ny, const double *u, uint8_t nu) {
    const size_t size = SRMPC_FRAME_SIZE(ny, nu);
    frame[0] = SRMPC_LINK_SYNC_0;
    frame[1] = SRMPC_LINK_SYNC_1;
    frame[2] = SRMPC_LINK_VERSION;
    frame[3] = header.kind;
    frame[4] = ny;
    frame[5] = nu;
    srmpc_link_store(frame + 6, header.status, 2);
    srmpc_link_store(frame + 8, header.sequence, 4);
    srmpc_link_store_doubles(frame + SRMPC_LINK_HEADER_SIZE, y, ny);
    srmpc_link_store_doubles(frame + SRMPC_LINK_HEADER_SIZE + 8u * ny, u, nu);
    srmpc_link_store(frame + size - 4, srmpc_link_crc32(frame, size - 4), 4);
    return size;
}

/* Unpacks a frame that srmpc_reader_push accepted. A NULL y or u is skipped. */
static inline srmpc_frame_header srmpc_frame_decode(const uint8_t *frame, double *y, double *u) {
    srmpc_frame_header header;
    header.kind = frame[3];
    header.status = (uint16_t)srmpc_link_load(frame + 6, 2);
    header.sequence = (uint32_t)srmpc_link_load(frame + 8, 4);
    srmpc_link_load_doubles(frame + SRMPC_LINK_HEADER_SIZE, y, frame[4]);
    srmpc_link_load_doubles(frame + SRMPC_LINK_HEADER_SIZE + 8u * frame[4], u, frame[5]);
    return header;
}

/* ---- Finding frames in a stream of bytes ---- */

typedef struct {
    uint8_t *frame;
    size_t filled;
    uint8_t ny, nu;
} srmpc_reader;

/* `frame` has SRMPC_FRAME_SIZE(ny, nu) bytes and lives as long as the reader. */
static inline void srmpc_reader_init(srmpc_reader *reader, uint8_t *frame, uint8_t ny, uint8_t nu) {
    reader->frame = frame;
    reader->filled = 0;
    reader->ny = ny;
    reader->nu = nu;
}

static inline bool srmpc_reader_holds_frame(const srmpc_reader *reader) {
    const uint8_t *frame = reader->frame;
    const size_t checked = SRMPC_FRAME_SIZE(reader->ny, reader->nu) - 4;
    return frame[0] == SRMPC_LINK_SYNC_0 && frame[1] == SRMPC_LINK_SYNC_1 &&
           frame[2] == SRMPC_LINK_VERSION && frame[3] >= SRMPC_FRAME_REQUEST &&
           frame[3] <= SRMPC_FRAME_SAFE && frame[4] == reader->ny && frame[5] == reader->nu &&
           srmpc_link_load(frame + checked, 4) == srmpc_link_crc32(frame, checked);
}

/* Takes one received byte. True means that reader->frame holds a good frame, until the next call. */
static inline bool srmpc_reader_push(srmpc_reader *reader, uint8_t byte) {
    const size_t size = SRMPC_FRAME_SIZE(reader->ny, reader->nu);
    size_t start = 1;
    reader->frame[reader->filled++] = byte;
    if (reader->filled < size) return false;
    if (srmpc_reader_holds_frame(reader)) {
        reader->filled = 0;
        return true;
    }
    /* A good frame may begin inside the bad one. */
    while (start < size && reader->frame[start] != SRMPC_LINK_SYNC_0) start++;
    reader->filled = size - start;
    memmove(reader->frame, reader->frame + start, reader->filled);
    return false;
}

/* ---- The device's end ----
 *
 * Times are ticks of any counter that wraps at 2^32, such as milliseconds since reset.
 */

typedef enum {
    SRMPC_DEVICE_IGNORE,  /* do nothing */
    SRMPC_DEVICE_MEASURE, /* read the sensors, then send srmpc_device_reply */
    SRMPC_DEVICE_APPLY    /* write u to the actuators, limit it in place, then send srmpc_device_reply */
} srmpc_device_action;

typedef struct {
    double *u; /* the input in force */
    const double *safe_u;
    uint32_t timeout, fed_at, measured_at;
    srmpc_frame_header reply;
    uint8_t ny, nu;
    bool armed, awaits_input;
} srmpc_device;

static inline void srmpc_device_fall_back(srmpc_device *device) {
    memcpy(device->u, device->safe_u, device->nu * sizeof(double));
    device->reply.status = SRMPC_LINK_WATCHDOG;
    device->armed = false;
}

/* Sets u to safe_u. Both have nu entries and live as long as the device. */
static inline void srmpc_device_init(srmpc_device *device, uint8_t ny, uint8_t nu, double *u,
                                     const double *safe_u, uint32_t timeout) {
    memset(device, 0, sizeof *device);
    device->u = u;
    device->safe_u = safe_u;
    device->timeout = timeout;
    device->ny = ny;
    device->nu = nu;
    srmpc_device_fall_back(device);
}

/* Call on every pass of a main loop that never waits for the line, to read or to write. True means that
 * no input came for `timeout` ticks and u has just become safe_u: write it to the actuators. */
static inline bool srmpc_device_watchdog(srmpc_device *device, uint32_t now) {
    if (!device->armed || (uint32_t)(now - device->fed_at) < device->timeout) return false;
    srmpc_device_fall_back(device);
    return true;
}

/* Tests the exponent's bits, because -ffast-math deletes isfinite. */
static inline bool srmpc_frame_input_is_finite(const uint8_t *frame) {
    const uint8_t *u = frame + SRMPC_LINK_HEADER_SIZE + 8u * frame[4];
    for (size_t i = 0; i < frame[5]; i++)
        if ((srmpc_link_load(u + 8 * i + 6, 2) & 0x7FF0u) == 0x7FF0u) return false;
    return true;
}

/* Decides on a frame that a reader of the same ny and nu accepted. An input is taken once, and only
 * if it is finite and answers the latest measurement within the timeout. */
static inline srmpc_device_action srmpc_device_handle(srmpc_device *device, const uint8_t *frame,
                                                      uint32_t now) {
    const srmpc_frame_header header = srmpc_frame_decode(frame, NULL, NULL);
    const bool is_fresh_input = header.kind == SRMPC_FRAME_INPUT && device->awaits_input &&
                                header.sequence == device->reply.sequence &&
                                (uint32_t)(now - device->measured_at) < device->timeout;
    if (header.kind == SRMPC_FRAME_REQUEST) {
        device->reply.kind = SRMPC_FRAME_MEASUREMENT;
        device->reply.sequence = header.sequence;
        device->measured_at = now;
        device->awaits_input = true;
        return SRMPC_DEVICE_MEASURE;
    }
    if (!is_fresh_input && header.kind != SRMPC_FRAME_SAFE) return SRMPC_DEVICE_IGNORE;
    if (!srmpc_frame_input_is_finite(frame)) return SRMPC_DEVICE_IGNORE;
    srmpc_frame_decode(frame, NULL, device->u);
    device->reply.kind = SRMPC_FRAME_APPLIED;
    device->reply.sequence = header.sequence;
    device->reply.status = 0;
    device->fed_at = now;
    device->armed = is_fresh_input; /* the user's safe input stays */
    device->awaits_input = false;
    return SRMPC_DEVICE_APPLY;
}

/* Encodes the answer to the frame last handled and returns its size. After APPLY, y may be NULL. */
static inline size_t srmpc_device_reply(const srmpc_device *device, const double *y, uint8_t *frame) {
    if (device->reply.kind != SRMPC_FRAME_MEASUREMENT) y = NULL;
    return srmpc_frame_encode(frame, device->reply, y, device->ny, device->u, device->nu);
}

#endif
