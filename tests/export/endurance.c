/* The controller of the inverse response on its plant, with setpoint steps, loads, and now and then
 * a burst of nonsense in its arguments. It must keep its inputs' limits, and find back each time.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "controller.h"

enum { PHASE = 500 };
static const float NONSENSE[] = {NAN, INFINITY, -INFINITY, 3e38f, -9999, 1e-40f, 0, 1.3f};

static float drawn(void) { return 2 * (float)rand() / (float)RAND_MAX - 1; }

int main(void) {
    static controller c;
    float slow = 0, quick = 0, y = 0, u = 0, setpoint = 0, load = 0;
    controller_init(&c, &y, &u);
    for (long step = 0; step < STEPS_TO_RUN; step++) {
        if (step % PHASE == 0) setpoint = 0.7f * drawn(), load = 0.2f * drawn();
        float reading = y + 0.008f * drawn(), aim = setpoint;
        if (step / PHASE % 3 == 1 && step % PHASE < step / PHASE % 80) {
            if (rand() % 4) reading = NONSENSE[rand() % 8];
            if (rand() % 4 == 0) aim = NONSENSE[rand() % 8];
            if (rand() % 8 == 0) controller_applied(&c, &NONSENSE[rand() % 8]);
        }
        int status = controller_step(&c, &reading, &aim, NULL, &u);
        int is_back = status == 0 && fabsf(y - setpoint) < 0.03f;
        if (!(fabsf(u) <= 1.5f) || (step % PHASE == PHASE - 1 && !is_back)) {
            printf("step %ld: input %g, error %g, status %d\n", step, u, y - setpoint, status);
            return 0;
        }
        slow += (1 - expf(-0.1f)) * (u + load - slow);
        quick += (1 - expf(-0.2f)) * (u + load - quick);
        y = 3.6f * slow - 2.6f * quick;
    }
    puts("sound");
    return 0;
}
