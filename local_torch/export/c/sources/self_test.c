/* Replays recorded steps, and compares the inputs with those of the machine that exported them.
 *
 *     cc -I.. self_test.c ../controller.c -lm -o self_test && ./self_test
 *
 * On a target with its own main, define CONTROLLER_NO_MAIN, and call controller_self_test.
 */
#include <math.h>

#include "../controller.h"
#include "self_test_data.h"

enum { COUNT = sizeof STEPS / sizeof *STEPS };

/* Returns the number of steps that differ, which should be 0. It overwrites c. */
int controller_self_test(controller *c) {
    int failures = 0;
    controller_init(c, REST, REST + CONTROLLER_OUTPUTS);
    for (int step = 0; step < COUNT; step++) {
        const controller_real *y = STEPS[step], *setpoint = y + CONTROLLER_OUTPUTS;
        const controller_real *recorded = setpoint + CONTROLLER_OUTPUTS;
        const controller_real *status = recorded + CONTROLLER_INPUTS;
        controller_real u[CONTROLLER_INPUTS];
        int differs = controller_step(c, y, setpoint, status + 1, u) != (int)*status;
        for (int j = 0; j < CONTROLLER_INPUTS; j++)
            differs |= !(u[j] <= recorded[j] + TOLERANCE[j] && u[j] >= recorded[j] - TOLERANCE[j]);
        controller_applied(c, recorded);
        failures += differs;
    }
    return failures;
}

#ifndef CONTROLLER_NO_MAIN
#include <stdio.h>

int main(void) {
    static controller c;
    int failures = controller_self_test(&c);
    printf("self-test %s: %d of %d steps differ\n", failures ? "FAILED" : "passed", failures, COUNT);
    return failures != 0;
}
#endif
