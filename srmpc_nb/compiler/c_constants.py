"""The macros by which printed C defines and reads its constant arrays."""

CONSTANT_MACROS = """\
/* A NaN that may stand in a static initialiser. That of Microsoft's newer math.h is a call. */
#if defined(__GNUC__)
#define SRMPC_NAN __builtin_nanf("")
#elif defined(_MSC_VER)
#define SRMPC_NAN (INFINITY * 0.0f)
#else
#define SRMPC_NAN NAN
#endif

/* AVR would copy every constant array into RAM. In flash, they need instructions of their own to read. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#include <stddef.h>
#ifdef __AVR_HAVE_ELPM__ /* its flash goes beyond what a pointer reaches */
typedef uint32_t srmpc_place;
#define SRMPC_START(array) (__extension__ pgm_get_far_address(array))
#define SRMPC_COPY memcpy_PF
#else
typedef const char *srmpc_place;
#define SRMPC_START(array) ((const char *)array)
#define SRMPC_COPY memcpy_P
#endif
static inline $real srmpc_real_at(srmpc_place at) { $real a; SRMPC_COPY(&a, at, sizeof a); return a; }
static inline $whole srmpc_int_at(srmpc_place at) { $whole a; SRMPC_COPY(&a, at, sizeof a); return a; }
#define SRMPC_PLACE(array, entry) \\
    (SRMPC_START(array) + (size_t)((const char *)&array entry - (const char *)array))
#define SRMPC_IN_FLASH PROGMEM
#define SRMPC_REAL(array, entry) srmpc_real_at(SRMPC_PLACE(array, entry))
#define SRMPC_INT(array, entry) srmpc_int_at(SRMPC_PLACE(array, entry))
#define SRMPC_LOAD(target, array) SRMPC_COPY(target, SRMPC_START(array), sizeof array)
#else
#define SRMPC_IN_FLASH
#define SRMPC_REAL(array, entry) array entry
#define SRMPC_INT(array, entry) array entry
#define SRMPC_LOAD(target, array) memcpy(target, array, sizeof array)
#endif
"""
