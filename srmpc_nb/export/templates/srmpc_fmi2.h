/* The types of FMI 2.0. An importer brings the standard's headers, and those then count. Without them, these few
 * declarations give the same binary interface, so that a plain compiler can build a shared library. */
#ifndef SRMPC_FMI2_H
#define SRMPC_FMI2_H

#ifdef __has_include
#if !__has_include("fmi2Functions.h")
#define SRMPC_NO_FMI2_HEADERS
#endif
#endif

#ifndef SRMPC_NO_FMI2_HEADERS
#include "fmi2Functions.h"
#define SRMPC_FMI /* its prototypes say what is exported */
#else
#include <stddef.h>

#if defined(_WIN32) || defined(__CYGWIN__)
#define SRMPC_FMI __declspec(dllexport)
#elif defined(__GNUC__)
#define SRMPC_FMI __attribute__((visibility("default")))
#else
#define SRMPC_FMI
#endif

typedef void *fmi2Component, *fmi2FMUstate;
typedef unsigned fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean;
typedef char fmi2Byte;
typedef const char *fmi2String;
typedef enum { fmi2OK = 0, fmi2Warning = 1, fmi2Discard = 2, fmi2Error = 3 } fmi2Status;
typedef enum { fmi2CoSimulation = 1 } fmi2Type;
typedef enum { fmi2LastSuccessfulTime = 2, fmi2Terminated = 3 } fmi2StatusKind;
typedef struct {
    void (*logger)(void *, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(void *, fmi2Status);
    void *componentEnvironment;
} fmi2CallbackFunctions;
#define fmi2TypesPlatform "default"
#endif

#endif
