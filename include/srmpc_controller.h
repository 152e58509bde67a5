/* What every exported controller shares. docs/c-export.md describes the rest of the interface. */
#ifndef SRMPC_CONTROLLER_H
#define SRMPC_CONTROLLER_H

#include <stdint.h>

#include "srmpc_status.h"

/* Returned where Python would raise. The call has changed nothing. */
#define SRMPC_REFUSED 0x8000u

/* Microseconds since any moment. It may wrap at 2^32. */
typedef uint32_t (*srmpc_clock)(void);

typedef struct {
    double prepare_us, feedback_us, worst_us;
    uint64_t overruns, steps;
} srmpc_timing;

#endif
