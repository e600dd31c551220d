/* The loop around the controller. Recorded values stand in for the plant: put your own I/O there.
 *
 *     cc example.c ../controller.c -lm -o example && ./example
 */
#include <math.h>
#include <stdio.h>

#include "../controller.h"
#include "self_test_data.h"

static controller c; /* too large for a small stack */

int main(void) {
    controller_real u[CONTROLLER_INPUTS];
    controller_init(&c, REST, REST + CONTROLLER_OUTPUTS); /* the present readings and inputs */
    for (int step = 0; step < 20; step++) {               /* once per period */
        const controller_real *y = STEPS[step], *setpoint = y + CONTROLLER_OUTPUTS;
        const controller_real *disturbance = setpoint + CONTROLLER_OUTPUTS + CONTROLLER_INPUTS + 1;
        int status = controller_step(&c, y, setpoint, disturbance, u);
        printf("reading %g, input %g, status %d\n", (double)y[0], (double)u[0], status);
    }
    return 0;
}
