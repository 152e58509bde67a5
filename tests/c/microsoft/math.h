/* The system's math.h, but with a NAN that is a call, as it is in Windows SDK 10.0.26100. */
#pragma GCC system_header
#include_next <math.h>

static inline float nan_from_its_bits(void) {
    union { unsigned bits; float real; } as = {0x7FC00000u};
    return as.real;
}
#undef NAN
#define NAN (nan_from_its_bits())
