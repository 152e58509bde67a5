/* What went wrong in one step: the bits of srmpc_nb.Status. 0 is fine. */
#ifndef SRMPC_STATUS_H
#define SRMPC_STATUS_H

#define SRMPC_OVER_BUDGET 1u
#define SRMPC_MEASUREMENT_MISSING 2u
#define SRMPC_MEASUREMENT_REJECTED 4u
#define SRMPC_ESTIMATE_INCONSISTENT 8u
#define SRMPC_LEARNING_SKIPPED 16u
#define SRMPC_QP_ITERATION_LIMIT 32u
#define SRMPC_QP_FAILED 64u
#define SRMPC_MODEL_NOT_FINITE 128u
#define SRMPC_SOFT_BOUND_EXCEEDED 256u

/* The input was a fallback. */
#define SRMPC_FAULT (SRMPC_QP_FAILED | SRMPC_MODEL_NOT_FINITE)

#endif
