/* A constrained model predictive controller, exported by local_torch.
 *
 * Call controller_init once, and controller_step once per period. All values are in the plant's
 * own units, in the order of controller_sizes.h. It uses no heap and no global state.
 */
#ifndef CONTROLLER_H
#define CONTROLLER_H

#include "controller_sizes.h"

#ifdef __cplusplus
extern "C" {
#endif

#ifdef CONTROLLER_DOUBLE
typedef double controller_real;
#else
typedef float controller_real;
#endif

/* The bits of the status. */
#define CONTROLLER_PREDICTING 1   /* a reading is missing, absurd or frozen; a prediction stands in */
#define CONTROLLER_SAFE 2         /* it cannot control, and gives the safe input */
#define CONTROLLER_BAD_ARGUMENT 4 /* a setpoint or disturbance is of no use; the last one stays */

/* The members of these types are private. */
#define CONTROLLER_SIGNALS (CONTROLLER_OUTPUTS + CONTROLLER_INPUTS)
#define CONTROLLER_STATES ((CONTROLLER_LAGS + 1) * CONTROLLER_OUTPUTS)

typedef struct {
    controller_real state[CONTROLLER_STATES]; /* the outputs, newest first, and then their loads */
    controller_real covariance[CONTROLLER_STATES][CONTROLLER_STATES];
    controller_real signature[CONTROLLER_OUTPUTS][CONTROLLER_STATES]; /* of a recent load step */
    controller_real mean_miss[CONTROLLER_OUTPUTS][2], last_miss[CONTROLLER_OUTPUTS];
} controller_filter;

typedef struct {
    controller_real last, jitter; /* the last reading, and the recent size of its changes */
    int repeats, unused;          /* steps in a row */
    int is_frozen;
} controller_sensor;

typedef struct {
    controller_filter filter, wary; /* the wary one leaves out readings that repeat */
    controller_sensor sensors[CONTROLLER_OUTPUTS];
    controller_real given[CONTROLLER_INPUTS], wanted[CONTROLLER_INPUTS], resort[CONTROLLER_INPUTS];
    controller_real setpoint[CONTROLLER_OUTPUTS], zone[CONTROLLER_OUTPUTS][2];
    controller_real means[CONTROLLER_SIGNALS]; /* over the periods of one step of the model */
    int counts[CONTROLLER_SIGNALS], locked[CONTROLLER_INPUTS], status;

    /* The plan, with its past, and the quadratic program around it. */
    controller_real path[CONTROLLER_PAST + CONTROLLER_HORIZON + 1][CONTROLLER_SIGNALS];
    controller_real slopes[CONTROLLER_HORIZON][CONTROLLER_OUTPUTS][CONTROLLER_VARIABLES];
    controller_real aim[CONTROLLER_OUTPUTS], solution[CONTROLLER_VARIABLES];
    controller_real weight[CONTROLLER_ROWS], low[CONTROLLER_ROWS], high[CONTROLLER_ROWS];
    controller_real value[CONTROLLER_ROWS], change[CONTROLLER_ROWS];
    controller_real triangles[2][CONTROLLER_VARIABLES * (CONTROLLER_VARIABLES + 3) / 2];
} controller;

/* The plant is at rest at the outputs y, under the inputs u, disturbances included. */
void controller_init(controller *c, const controller_real *y, const controller_real *u);

/* Writes all inputs to u, and returns the status: 0 if all is well.
 *
 * y and setpoint have one value per output. NAN is a missing reading, or leaves an output free.
 * An output that was exported with a zone or as free ignores its setpoint.
 * disturbance has one value per measured disturbance, and may be NULL if there is none.
 */
int controller_step(controller *c, const controller_real *y, const controller_real *setpoint,
                    const controller_real *disturbance, controller_real *u);

/* Call it after a step if other inputs acted than those given, as in manual mode. */
void controller_applied(controller *c, const controller_real *u);

/* Moves the zone of an output that was exported with one. Returns the status. */
int controller_set_zone(controller *c, int output, controller_real low, controller_real high);

#ifdef __cplusplus
}
#endif
#endif
