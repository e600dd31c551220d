/* The controller's code, which is the same for every plant. controller_data.h holds the rest.
 *
 * A step judges the readings, updates an extended Kalman filter with a load per output, improves
 * the last plan by Gauss-Newton steps, and admits its first input. Inside, a signal counts in half
 * widths of the region from its middle. Every loop has a fixed bound. Limits and constraints are
 * penalties, since the matrices of a general QP solver would not fit 16 kB of RAM.
 */
#include "controller.h"

#include <math.h>
#include <string.h>

#ifdef __FAST_MATH__
#error "-ffast-math would remove the checks for readings that are not numbers"
#endif

typedef controller_real real;
#ifdef CONTROLLER_DOUBLE
#define MATH(name) name
#else
#define MATH(name) name##f
#endif

enum {
    OUTPUTS = CONTROLLER_OUTPUTS, INPUTS = CONTROLLER_INPUTS, SIGNALS = CONTROLLER_SIGNALS,
    LAGS = CONTROLLER_LAGS, STATES = CONTROLLER_STATES, LOADS = LAGS * OUTPUTS,
    PAST = CONTROLLER_PAST, HORIZON = CONTROLLER_HORIZON,
    VARIABLES = CONTROLLER_VARIABLES, ROWS = CONTROLLER_ROWS,
    LINEARISATIONS = 12, /* per step, at most; a bent model takes many after a new setpoint */
    ITERATIONS = 12,     /* per quadratic program */
    DOUBT = 5,           /* steps, after which a jump that stays is believed */
    BLIND = 30,          /* steps on the prediction alone, before the safe input */
    LONGEST = 10000      /* where counts stop */
};
#define GATE 4.5f       /* deviations, beyond which a miss is no noise */
#define SMALL_STEP 0.15f
#define FAR 1e3f

typedef struct { real centre, scale; } signal_data;
typedef struct {
    real noise, model_error, sensor; /* variances of a step, of the model's step, of a reading */
    real quantum, largest_step;
    real usual[2], limits[2], aims[2], zone[2];
    real turn;                       /* of an angle, or 0 */
    int most_repeats, silence;       /* steps that a healthy sensor may repeat, or be silent */
    int is_held, has_setpoint;
} output_data;
typedef struct {
    real low, high, change, safe;    /* in the plant's units */
    int variable;                    /* its place within a knot, or -1 if it is not adjusted */
    int is_measured, first_level, levels, hold;
} input_data;
typedef struct { int signal, age, kind; } tap_data; /* a regressor: 0 as it is, 1 sine, 2 cosine */
typedef struct { short time, signal; real weight; } term_data; /* from SIGNALS on, an error */
typedef struct {
    short terms, zone;               /* how many, and the output whose zone bounds it, or -1 */
    real low, high, weight, linear_beyond;
} row_data;

#include "controller_data.h"

static real clip(real x, real low, real high) { return x < low ? low : x > high ? high : x; }
static real beyond(real x, real low, real high) { return x - clip(x, low, high); }
static real larger(real a, real b) { return a > b ? a : b; }
static real size_of(real x) { return MATH(fabs)(x); }
static int counted(int count) { return count < LONGEST ? count + 1 : count; }

static real scaled(int signal, real x) { return (x - SIGNAL[signal].centre) / SIGNAL[signal].scale; }
static real unscaled(int signal, real x) { return SIGNAL[signal].centre + SIGNAL[signal].scale * x; }

/* The whole turns that bring x nearest to `near`; 0 unless the output is an angle. */
static real turns(int output, real x, real near) {
    real turn = OUTPUT[output].turn;
    return turn > 0 && isfinite(x) ? turn * MATH(floor)((near - x) / turn + 0.5f) : 0;
}

/* ---- The model: y' = y + a linear map and a sum of hyperbolas, of the regressors ---- */

/* The outputs after this step of the path, and their slopes in the signal of each tap. */
static void predict(controller *c, int time, real *next, real slopes[OUTPUTS][TAPS]) {
    real taps[TAPS], inner[TAPS];
    for (int t = 0; t < TAPS; t++) {
        real x = c->path[PAST + time - TAP[t].age][TAP[t].signal];
        real scale = SIGNAL[TAP[t].signal].scale;
        taps[t] = x, inner[t] = 1;
        if (TAP[t].kind) {
            real sine = MATH(sin)(scale * x), cosine = MATH(cos)(scale * x);
            taps[t] = TAP[t].kind == 1 ? sine : cosine;
            inner[t] = scale * (TAP[t].kind == 1 ? cosine : -sine);
        }
    }
    for (int i = 0; i < OUTPUTS; i++) {
        real change = LINEAR[i][TAPS];
        for (int t = 0; t < TAPS; t++) change += (slopes[i][t] = LINEAR[i][t]) * taps[t];
        for (int unit = FIRST_UNIT[i]; unit < FIRST_UNIT[i + 1]; unit++) {
            const real *weights = UNIT[unit]; /* of the taps, then the bias and the height */
            real sum = weights[TAPS];
            for (int t = 0; t < TAPS; t++) sum += weights[t] * taps[t];
            real root = MATH(sqrt)(1 + sum * sum), slope = weights[TAPS + 1] * sum / root;
            change += slope * sum * root / (root + 1); /* height (root - 1), without cancelling */
            for (int t = 0; t < TAPS; t++) slopes[i][t] += slope * weights[t];
        }
        for (int t = 0; t < TAPS; t++) slopes[i][t] *= inner[t];
        slopes[i][i] += 1; /* the first taps are the present outputs */
        next[i] = c->path[PAST + time][i] + change;
    }
}

/* ---- The estimator ---- */

static void begin_path(controller *c, const controller_filter *f) {
    for (int s = 0; s < LOADS; s++) c->path[PAST - s / OUTPUTS][s % OUTPUTS] = f->state[s];
}

/* v = A v, with A the Jacobian of the filter's state. */
static void advance(real *v, real slopes[OUTPUTS][TAPS]) {
    real next[OUTPUTS];
    for (int i = 0; i < OUTPUTS; i++) {
        next[i] = v[LOADS + i];
        for (int t = 0; t < TAPS; t++)
            if (TAP[t].signal < OUTPUTS)
                next[i] += slopes[i][t] * v[TAP[t].age * OUTPUTS + TAP[t].signal];
    }
    memmove(v + OUTPUTS, v, (LOADS - OUTPUTS) * sizeof *v);
    memcpy(v, next, sizeof next);
}

/* At rest at these outputs, under the path's inputs. The loads are whatever that takes. */
static void start_filter(controller *c, controller_filter *f, const real *y) {
    real next[OUTPUTS], slopes[OUTPUTS][TAPS];
    memset(f, 0, sizeof *f);
    for (int s = 0; s < LOADS; s++) f->state[s] = y[s % OUTPUTS];
    begin_path(c, f);
    predict(c, 0, next, slopes);
    for (int s = 0; s < LOADS; s++) f->covariance[s][s] = OUTPUT[s % OUTPUTS].sensor;
    for (int i = 0; i < OUTPUTS; i++) {
        real load = f->state[LOADS + i] = y[i] - next[i];
        f->covariance[LOADS + i][LOADS + i] = load * load + OUTPUT[i].model_error;
    }
}

/* The loads are random walks: calm at rest, and quicker on the way, where the model may err. */
static void time_update(controller *c, controller_filter *f) {
    real next[OUTPUTS], slopes[OUTPUTS][TAPS], travel = 0;
    begin_path(c, f);
    predict(c, 0, next, slopes);
    for (int i = 0; i < OUTPUTS; i++) {
        next[i] = clip(next[i] + f->state[LOADS + i], -FAR, FAR);
        travel = larger(travel, clip(size_of(next[i] - f->state[i]), 0, 1));
    }
    memmove(f->state + OUTPUTS, f->state, (LOADS - OUTPUTS) * sizeof(real));
    memcpy(f->state, next, sizeof next);
    for (int i = 0; i < OUTPUTS; i++) {
        const output_data *o = &OUTPUT[i];
        f->covariance[LOADS + i][LOADS + i] +=
            1e-5f * (o->noise + 2 * o->sensor) + travel * o->model_error;
        advance(f->signature[i], slopes);
        for (int s = 0; s < LOADS; s++) f->signature[i][s] = 0.75f * f->signature[i][s] + (s == i);
    }
    for (int pass = 0; pass < 2; pass++) { /* P = A P A' */
        for (int s = 0; s < STATES; s++) advance(f->covariance[s], slopes);
        for (int s = 0; s < STATES; s++)
            for (int r = 0; r < s; r++) {
                real upper = f->covariance[r][s];
                f->covariance[r][s] = f->covariance[s][r];
                if (!pass) f->covariance[s][r] = upper;
            }
    }
    for (int i = 0; i < OUTPUTS; i++)
        f->covariance[i][i] += OUTPUT[i].noise + OUTPUT[i].model_error;
}

static real deviation(const controller_filter *f, int i) {
    return MATH(sqrt)(larger(f->covariance[i][i], 0) + OUTPUT[i].sensor);
}

/* The size of a step in the load that the misses point to, or 0. One wild miss is only a push. */
static real load_step(controller_filter *f, int i, real miss) {
    static const real RATE[2] = {0.4f, 0.08f}, CHANCE[2] = {1.65f, 0.674f};
    real std = deviation(f, i), last = f->last_miss[i], size = 0, *means = f->mean_miss[i];
    int is_wild = size_of(miss) > GATE * std;
    for (int r = 0; r < 2; r++) {
        means[r] += RATE[r] * ((is_wild ? 0 : miss / std) - means[r]);
        if (size_of(means[r]) > CHANCE[r]) size = larger(size, size_of(means[r]) * std);
    }
    if (is_wild && miss * last > 0 && size_of(last) > CHANCE[0] * std)
        size = larger(size, clip(size_of(last), 0, size_of(miss)));
    if (size > 0) means[0] = means[1] = 0;
    f->last_miss[i] = miss;
    return size;
}

static void measurement_update(controller_filter *f, int i, real y) {
    real miss = y + turns(i, y, f->state[i]) - f->state[i], column[STATES];
    real step = load_step(f, i, miss) / larger(f->signature[i][i], 1);
    if (step > 0) {
        for (int s = 0; s < STATES; s++) column[s] = step * (f->signature[i][s] + (s == LOADS + i));
        for (int s = 0; s < STATES; s++)
            for (int r = 0; r < STATES; r++) f->covariance[s][r] += column[s] * column[r];
    }
    if (size_of(miss) > GATE * deviation(f, i)) f->covariance[i][i] += miss * miss;
    real std = deviation(f, i);
    for (int s = 0; s < STATES; s++) column[s] = f->covariance[i][s] / std;
    for (int s = 0; s < STATES; s++) {
        f->state[s] += column[s] * miss / std;
        for (int r = 0; r < STATES; r++) f->covariance[s][r] -= column[s] * column[r];
    }
    for (int j = 0; j < OUTPUTS; j++) {
        real seen = f->signature[j][i] / std;
        for (int s = 0; s < LOADS; s++) f->signature[j][s] -= column[s] * seen;
    }
    real shift = turns(i, f->state[i], 0);
    for (int s = i; s < LOADS; s += OUTPUTS) f->state[s] += shift;
}

/* Whether the reading can be used. Both filters have made their prediction. */
static int is_believed(controller *c, int i, real y) {
    const output_data *o = &OUTPUT[i];
    controller_sensor *s = &c->sensors[i];
    if (!(size_of(y) < FAR) || (o->is_held && y == s->last)) return 0;
    real change = size_of(y + turns(i, y, s->last) - s->last);
    s->last = y;
    y += turns(i, y, c->filter.state[i]);
    if (change > 0) {
        s->jitter += 0.2f * (clip(change, 0, 1) - s->jitter);
        s->repeats = s->is_frozen = 0;
    } else if ((s->repeats = counted(s->repeats)) >= 3 && !s->is_frozen) {
        /* It is frozen if it has lost its noise, or if the plant should clearly have moved. */
        real apart = size_of(y - c->wary.state[i]) - o->quantum;
        s->is_frozen = apart > GATE * deviation(&c->wary, i) + 0.05f ||
                       (s->repeats > o->most_repeats && s->jitter * s->jitter > 0.1f * o->sensor);
        if (s->is_frozen) c->filter = c->wary;
    }
    real miss = size_of(y - c->filter.state[i]);
    int is_usual = o->turn > 0 || beyond(y, o->usual[0], o->usual[1]) == 0;
    int is_jump = miss > o->largest_step && (miss > 15 * deviation(&c->filter, i) || s->unused);
    return !s->is_frozen && (!is_jump || (is_usual && s->unused >= DOUBT && change > 0));
}

static int is_sound(const controller_filter *f) {
    for (int s = 0; s < STATES; s++)
        if (!(size_of(f->state[s]) < FAR && size_of(f->covariance[s][s]) < FAR)) return 0;
    return 1;
}

/* Takes in the readings after the path's present step. Returns the status. */
static int estimate(controller *c, const real *y) {
    int status = 0, is_wary = 0, is_used[OUTPUTS];
    for (int i = 0; i < OUTPUTS; i++) is_wary |= c->sensors[i].repeats;
    if (is_wary) time_update(c, &c->wary);
    time_update(c, &c->filter);
    if (!is_wary || !is_sound(&c->wary)) c->wary = c->filter;
    for (int i = 0; i < OUTPUTS; i++) is_used[i] = is_believed(c, i, y[i]);
    for (int i = 0; i < OUTPUTS; i++) {
        const output_data *o = &OUTPUT[i];
        controller_sensor *s = &c->sensors[i];
        if (is_used[i]) measurement_update(&c->filter, i, y[i]);
        if (is_used[i] && !s->repeats) measurement_update(&c->wary, i, y[i]);
        s->unused = is_used[i] ? 0 : counted(s->unused);
        if (s->unused <= o->silence) continue;
        real room = 2 * deviation(&c->filter, i);
        int is_at_risk = beyond(c->filter.state[i], o->limits[0] + room, o->limits[1] - room) != 0;
        status |= CONTROLLER_PREDICTING | (c->status & CONTROLLER_SAFE);
        if (is_at_risk || s->unused > o->silence + BLIND) status |= CONTROLLER_SAFE;
    }
    if (!is_sound(&c->filter)) { /* an unstable model has run away without readings */
        real last[OUTPUTS];
        for (int i = 0; i < OUTPUTS; i++)
            last[i] = clip(c->sensors[i].last, OUTPUT[i].usual[0], OUTPUT[i].usual[1]);
        start_filter(c, &c->filter, last);
        status |= CONTROLLER_SAFE;
    }
    return status;
}

/* ---- The plan ----
 *
 * Its variables are the changes of the inputs at the knots. Its cost is a sum over the rows of
 *
 *     (weight * distance of a sum of the path's signals from [low, high])^2
 *
 * The first COSTS rows have low = high. The others are bounds, with large weights.
 */

/* gradient += weight * the slope of this signal of the path in the variables. */
static void add_slope(const controller *c, int time, int signal, real weight, real *gradient) {
    if (signal >= SIGNALS && isnan(c->aim[signal -= SIGNALS])) return;
    if (signal < OUTPUTS) {
        if (time <= 0) return;
        const real *slopes = c->slopes[time - 1][signal];
        for (int v = 0; v < VARIABLES; v++) gradient[v] += weight * slopes[v];
    } else if (time >= 0 && INPUT[signal - OUTPUTS].variable >= 0) {
        int v = KNOT_BEFORE[time] * ADJUSTED + INPUT[signal - OUTPUTS].variable;
        gradient[v] += weight * (1 - SHARE[time]);
        if (SHARE[time] > 0) gradient[v + ADJUSTED] += weight * SHARE[time];
    }
}

/* The path's outputs under its inputs, with their slopes. */
static void simulate(controller *c) {
    real slopes[OUTPUTS][TAPS];
    begin_path(c, &c->filter);
    memset(c->slopes, 0, sizeof c->slopes);
    for (int time = 0; time < HORIZON; time++) {
        real *next = c->path[PAST + time + 1];
        predict(c, time, next, slopes);
        for (int i = 0; i < OUTPUTS; i++) {
            next[i] += c->filter.state[LOADS + i];
            for (int t = 0; t < TAPS; t++)
                add_slope(c, time - TAP[t].age, TAP[t].signal, slopes[i][t], c->slopes[time][i]);
        }
    }
}

/* Adds the equation `row . z = target` to a least-squares problem, by Givens rotations.
 * Line v of the triangle has v + 1 coefficients and its target. Early steps do not depend on late
 * knots, so eliminating from the last variable down skips most of the work.
 */
static void absorb(real *triangle, real *row, real target) {
    for (int v = VARIABLES - 1; v >= 0; v--) {
        if (size_of(row[v]) < 1e-12f) continue;
        real *line = triangle + v * (v + 3) / 2;
        real length = MATH(sqrt)(line[v] * line[v] + row[v] * row[v]);
        real cosine = line[v] / length, sine = row[v] / length, old = line[v + 1];
        line[v] = length, line[v + 1] = cosine * old + sine * target;
        target = cosine * target - sine * old;
        for (int w = 0; w < v; w++) {
            old = line[w];
            line[w] = cosine * old + sine * row[w];
            row[w] = cosine * row[w] - sine * old;
        }
    }
}

static void absorb_row(controller *c, real *triangle, int r, const term_data *term, real end) {
    real row[VARIABLES] = {0};
    for (int n = 0; n < ROW[r].terms; n++, term++)
        add_slope(c, term->time, term->signal, c->weight[r] * term->weight, row);
    absorb(triangle, row, c->weight[r] * end);
}

/* The rows around the path, with their ends counted from their values. Returns its cost. */
static real linearise(controller *c) {
    const term_data *term = TERM;
    real cost = 0;
    simulate(c);
    memset(c->triangles[0], 0, sizeof c->triangles[0]);
    memset(c->solution, 0, sizeof c->solution);
    for (int r = 0; r < ROWS; term += ROW[r++].terms) {
        const row_data *row = &ROW[r];
        real value = 0, low = row->low, high = row->high;
        for (const term_data *t = term; t < term + row->terms; t++) {
            int i = t->signal - SIGNALS;
            if (i < 0) value += t->weight * c->path[PAST + t->time][t->signal];
            else if (!isnan(c->aim[i])) value += t->weight * (c->path[PAST + t->time][i] - c->aim[i]);
        }
        if (row->zone >= 0) {
            const real *zone = c->zone[row->zone];
            real shift = turns(row->zone, (zone[0] + zone[1]) / 2, c->filter.state[row->zone]);
            low = zone[0] + shift, high = zone[1] + shift;
        }
        c->low[r] = low - value, c->high[r] = high - value, c->value[r] = 0;
        c->weight[r] = row->weight;
        real miss = row->weight * beyond(value, low, high), share = 1;
        if (size_of(value) > row->linear_beyond) { /* Huber's loss keeps large moves cheap */
            share = row->linear_beyond / size_of(value);
            c->weight[r] *= MATH(sqrt)(share);
        }
        cost += miss * miss * share * (2 - share);
        if (r < COSTS) absorb_row(c, c->triangles[0], r, term, -value);
    }
    return cost;
}

/* How the bounds' sums change along this direction. */
static void find_changes(controller *c, const real *direction) {
    const term_data *term = TERM + COST_TERMS;
    for (int r = COSTS; r < ROWS; r++) {
        real row[VARIABLES] = {0}, change = 0;
        for (int n = 0; n < ROW[r].terms; n++, term++)
            add_slope(c, term->time, term->signal, term->weight, row);
        for (int v = 0; v < VARIABLES; v++) change += row[v] * direction[v];
        c->change[r] = change;
    }
}

/* |R (z + share d) - targets|^2 for the costs' triangle R, with its slope and curvature / 2. */
static real cost_along(const controller *c, const real *direction, real share, real *derivatives) {
    const real *line = c->triangles[0];
    real cost = 0;
    derivatives[0] = derivatives[1] = 0;
    for (int v = 0; v < VARIABLES; line += v++ + 2) {
        real miss = -line[v + 1], change = 0;
        for (int w = 0; w <= v; w++) miss += line[w] * c->solution[w], change += line[w] * direction[w];
        miss += share * change;
        cost += miss * miss, derivatives[0] += miss * change, derivatives[1] += change * change;
    }
    for (int r = COSTS; r < ROWS; r++) {
        real miss = beyond(c->value[r] + share * c->change[r], c->low[r], c->high[r]);
        if (miss == 0) continue;
        real change = c->weight[r] * c->change[r];
        miss *= c->weight[r];
        cost += miss * miss, derivatives[0] += miss * change, derivatives[1] += change * change;
    }
    return cost;
}

/* The cost is convex and piecewise quadratic along a line: Newton's method, within a bracket. */
static real best_share(const controller *c, const real *direction) {
    real low = 0, high = 1, share = 1, derivatives[2];
    for (int iteration = 0; iteration < ITERATIONS; iteration++) {
        cost_along(c, direction, share, derivatives);
        real next = share - derivatives[0] / larger(derivatives[1], 1e-20f);
        if (derivatives[0] > 0) high = share; else low = share;
        if (size_of(next - share) < 1e-5f || low == 1) break;
        share = next > low && next < high ? next : (low + high) / 2;
    }
    return share;
}

/* Newton steps, each with the bounds that are exceeded as equations, until those stay the same.
 * The cost falls with each, so the next period can go on where the iterations have run out.
 */
static void solve(controller *c) {
    for (int iteration = 0; iteration < ITERATIONS; iteration++) {
        real *triangle = c->triangles[1], next[VARIABLES], direction[VARIABLES];
        real slack = iteration ? 0 : 1e-4f; /* a bound that the last plan touched is likely to hold */
        const term_data *term = TERM + COST_TERMS;
        memcpy(triangle, c->triangles[0], sizeof c->triangles[0]);
        for (int r = COSTS; r < ROWS; term += ROW[r++].terms) {
            if (c->value[r] > c->high[r] - slack) absorb_row(c, triangle, r, term, c->high[r]);
            else if (c->value[r] < c->low[r] + slack) absorb_row(c, triangle, r, term, c->low[r]);
        }
        for (int v = 0; v < VARIABLES; triangle += v++ + 2) {
            real rest = triangle[v + 1];
            for (int w = 0; w < v; w++) rest -= triangle[w] * next[w];
            next[v] = rest / triangle[v];
            direction[v] = next[v] - c->solution[v];
        }
        find_changes(c, direction);
        int is_solved = 1;
        for (int r = COSTS; r < ROWS; r++) {
            real before = c->value[r], after = before + c->change[r];
            is_solved &= (before > c->high[r] - slack) == (after > c->high[r]) &&
                         (before < c->low[r] + slack) == (after < c->low[r]);
        }
        real share = is_solved ? 1 : best_share(c, direction);
        for (int v = 0; v < VARIABLES; v++) c->solution[v] += share * direction[v];
        for (int r = COSTS; r < ROWS; r++) c->value[r] += share * c->change[r];
        if (is_solved) return;
    }
}

/* The inputs between the knots, from those at them. */
static void interpolate(controller *c) {
    for (int time = 0; time < HORIZON; time++) {
        if (SHARE[time] == 0) continue;
        const real *before = c->path[PAST + KNOT[KNOT_BEFORE[time]]];
        const real *after = c->path[PAST + KNOT[KNOT_BEFORE[time] + 1]];
        for (int s = OUTPUTS; s < SIGNALS; s++)
            c->path[PAST + time][s] = before[s] + SHARE[time] * (after[s] - before[s]);
    }
}

/* The cost with input j at a level for so many steps, after waiting. Its limits are the last rows. */
static real cost_at_level(controller *c, int j, real level, int wait, int steps) {
    real unused[2];
    for (int k = 0; k < KNOTS && KNOT[k] <= INPUT[j].hold; k++) {
        int r = ROWS - VARIABLES + k * ADJUSTED + INPUT[j].variable, is_free = KNOT[k] >= wait + steps;
        real value = KNOT[k] < wait ? c->given[j] : level, now = c->path[PAST + KNOT[k]][OUTPUTS + j];
        c->low[r] = scaled(OUTPUTS + j, is_free ? INPUT[j].low : value) - now;
        c->high[r] = scaled(OUTPUTS + j, is_free ? INPUT[j].high : value) - now;
    }
    solve(c);
    return cost_along(c, c->solution, 0, unused);
}

/* The plan is relaxed between levels. Of the two around its first input, the cheaper is taken,
 * unless it is cheaper still a step later.
 */
static void choose_level(controller *c, int j) {
    const input_data *in = &INPUT[j];
    const real *level = LEVEL + in->first_level, *last = level + in->levels - 1;
    real now = c->given[j], relaxed = c->path[PAST][OUTPUTS + j] + c->solution[in->variable];
    while (level + 1 < last && level[1] < unscaled(OUTPUTS + j, relaxed)) level++;
    real chosen = now;
    int steps = c->locked[j] ? c->locked[j] : in->hold;
    if (!c->locked[j]) {
        real costs[2] = {cost_at_level(c, j, level[0], 0, steps), cost_at_level(c, j, level[1], 0, steps)};
        int best = costs[1] < costs[0];
        chosen = level[best];
        if (chosen != now && steps > 1 && cost_at_level(c, j, chosen, 1, steps) < costs[best])
            chosen = now, steps = 1;
    }
    cost_at_level(c, j, chosen, 0, steps);
}

/* Puts the knots at `start` plus a share of `step`, within the inputs' limits. */
static void move_knots(controller *c, const real *start, const real *step, real share) {
    for (int j = 0; j < INPUTS; j++) {
        int s = OUTPUTS + j, v = INPUT[j].variable;
        real low = scaled(s, INPUT[j].low), high = scaled(s, INPUT[j].high);
        for (int k = 0; k < KNOTS && v >= 0; k++, v += ADJUSTED)
            c->path[PAST + KNOT[k]][s] = clip(start[v] + share * step[v], low, high);
    }
    interpolate(c);
}

/* Gauss-Newton steps until one is small. A step that raises the cost is shortened.
 * Returns whether there is a plan.
 */
static int plan(controller *c) {
    real start[VARIABLES] = {0}, step[VARIABLES] = {0}, least = INFINITY, share = 1;
    for (int i = 0; i < OUTPUTS; i++) {
        real aim = c->setpoint[i];
        aim += turns(i, aim, isfinite(OUTPUT[i].aims[0]) ? 0 : c->filter.state[i]);
        c->aim[i] = clip(aim, OUTPUT[i].aims[0], OUTPUT[i].aims[1]);
    }
    interpolate(c);
    for (int round = 1;; round++) {
        real cost = linearise(c), largest = 0;
        int is_last = round == LINEARISATIONS;
        if (!(cost < least)) {
            if (round == 1) return 0;
            move_knots(c, start, step, is_last ? 0 : (share /= 3));
            if (is_last) return 1;
            continue;
        }
        solve(c);
        for (int v = 0; v < VARIABLES; v++) {
            if (!isfinite(c->solution[v])) return 0;
            largest = larger(largest, size_of(c->solution[v]));
        }
        is_last |= largest < SMALL_STEP;
        for (int j = 0; j < INPUTS; j++) {
            if (is_last && INPUT[j].levels) choose_level(c, j);
            for (int k = 0, v = INPUT[j].variable; k < KNOTS && v >= 0; k++, v += ADJUSTED)
                start[v] = c->path[PAST + KNOT[k]][OUTPUTS + j];
        }
        memcpy(step, c->solution, sizeof step);
        least = cost, share = 1;
        if (is_last && !HAS_LEVELS) share = SMALL_STEP / larger(largest, SMALL_STEP); /* untried */
        move_knots(c, start, step, share);
        if (is_last) return isfinite(step[0]);
    }
}

/* ---- The actuators, in the plant's units ---- */

static real nearest_level(const input_data *in, real wanted, real now) {
    real best = 0, least = INFINITY;
    for (const real *level = LEVEL + in->first_level; level < LEVEL + in->first_level + in->levels; level++) {
        real distance = size_of(*level - wanted);
        if (size_of(*level - now) > in->change) distance = 2 * (in->high - in->low) + size_of(*level - now);
        if (distance < least) least = distance, best = *level;
    }
    return best;
}

/* Moves u onto the constraints on inputs, within these ends. Returns whether it keeps them. */
static int projected(real *u, const real *low, const real *high) {
    for (int iteration = 0; iteration < 4 * ITERATIONS; iteration++) {
        int is_kept = 1;
        for (int n = 0; n < SUMS; n++) {
            const real *weights = SUM[n], *ends = SUM[n] + INPUTS; /* low, high and a tolerance */
            real value = 0, norm = 0;
            for (int j = 0; j < INPUTS; j++) value += weights[j] * u[j];
            real excess = beyond(value, ends[0], ends[1]), way[INPUTS];
            if (size_of(excess) <= ends[2]) continue;
            is_kept = 0;
            for (int j = 0; j < INPUTS; j++) {
                int can_move = excess * weights[j] > 0 ? u[j] > low[j] : u[j] < high[j];
                way[j] = can_move * weights[j] * SIGNAL[OUTPUTS + j].scale * SIGNAL[OUTPUTS + j].scale;
                norm += way[j] * weights[j];
            }
            for (int j = 0; j < INPUTS && norm > 0; j++)
                u[j] = clip(u[j] - excess * way[j] / norm, low[j], high[j]);
        }
        if (is_kept) return 1;
    }
    return 0;
}

/* Gives the input nearest to the one wanted. Rates give way to constraints only if they must. */
static void admit(controller *c) {
    real u[INPUTS], low[2][INPUTS], high[2][INPUTS];
    for (int j = 0; j < INPUTS; j++) {
        const input_data *in = &INPUT[j];
        real now = c->given[j];
        low[0][j] = clip(now - in->change, low[1][j] = in->low, in->high);
        high[0][j] = clip(now + in->change, in->low, high[1][j] = in->high);
        u[j] = in->is_measured ? now : clip(c->wanted[j], low[0][j], high[0][j]);
        if (in->levels) u[j] = nearest_level(in, c->locked[j] ? now : c->wanted[j], now);
        if (in->levels || in->is_measured) low[0][j] = high[0][j] = low[1][j] = high[1][j] = u[j];
    }
    int is_kept = projected(u, low[0], high[0]) || projected(u, low[1], high[1]);
    for (int j = 0; j < INPUTS; j++) {
        if (!is_kept && !INPUT[j].is_measured) u[j] = INPUT[j].safe;
        if (INPUT[j].levels && u[j] != c->given[j]) c->locked[j] = INPUT[j].hold;
        c->given[j] = u[j];
    }
}

/* ---- The interface ---- */

static void hold_inputs(controller *c, int from, const real *u) {
    for (int row = from; row <= PAST + HORIZON; row++)
        for (int j = 0; j < INPUTS; j++) c->path[row][OUTPUTS + j] = scaled(OUTPUTS + j, u[j]);
}

static int is_plausible(int signal, real x) { return size_of(scaled(signal, x)) < FAR; }

void controller_applied(controller *c, const real *u) {
    for (int j = 0; j < INPUTS; j++)
        if (is_plausible(OUTPUTS + j, u[j])) c->given[j] = u[j];
}

int controller_set_zone(controller *c, int output, real low, real high) {
    int has_zone = output >= 0 && output < OUTPUTS && !isnan(OUTPUT[output].zone[0]);
    if (!has_zone || !(low <= high && low < INFINITY && high > -INFINITY))
        return CONTROLLER_BAD_ARGUMENT;
    c->zone[output][0] = clip(scaled(output, low), OUTPUT[output].aims[0], OUTPUT[output].aims[1]);
    c->zone[output][1] = clip(scaled(output, high), OUTPUT[output].aims[0], OUTPUT[output].aims[1]);
    return 0;
}

void controller_init(controller *c, const real *y, const real *u) {
    real outputs[OUTPUTS];
    memset(c, 0, sizeof *c);
    for (int j = 0; j < INPUTS; j++) c->given[j] = INPUT[j].safe;
    controller_applied(c, u);
    for (int j = 0; j < INPUTS; j++) c->resort[j] = HAS_SAFE_INPUT ? INPUT[j].safe : c->given[j];
    hold_inputs(c, 0, c->given);
    for (int i = 0; i < OUTPUTS; i++) {
        int is_read = is_plausible(i, y[i]);
        outputs[i] = is_read ? scaled(i, y[i]) : 0;
        c->sensors[i].last = outputs[i];
        c->sensors[i].unused = is_read ? 0 : LONGEST;
        outputs[i] += turns(i, outputs[i], 0);
        c->setpoint[i] = OUTPUT[i].has_setpoint ? outputs[i] : NAN;
        controller_set_zone(c, i, OUTPUT[i].zone[0], OUTPUT[i].zone[1]);
    }
    start_filter(c, &c->filter, outputs);
    for (int j = OUTPUTS; j < SIGNALS; j++) /* the first call makes a step */
        c->means[j] = c->path[PAST][j], c->counts[j] = CONTROLLER_EVERY - 1;
}

static int take_arguments(controller *c, const real *setpoint, const real *disturbance) {
    int status = 0;
    for (int i = 0; i < OUTPUTS; i++) {
        if (!OUTPUT[i].has_setpoint) continue;
        if (setpoint && (isnan(setpoint[i]) || is_plausible(i, setpoint[i])))
            c->setpoint[i] = scaled(i, setpoint[i]);
        else status = CONTROLLER_BAD_ARGUMENT;
    }
    for (int j = 0, n = 0; j < INPUTS; j++) {
        if (!INPUT[j].is_measured) continue;
        real width = INPUT[j].high - INPUT[j].low, value = disturbance ? disturbance[n++] : NAN;
        if (size_of(beyond(value, INPUT[j].low, INPUT[j].high)) <= width) c->given[j] = value;
        else status = CONTROLLER_BAD_ARGUMENT;
    }
    return status;
}

/* One step of the model, from the means over its periods. */
static void decide(controller *c) {
    int is_clear = 1, is_outside = 0;
    for (int i = 0; i < OUTPUTS; i++)
        if (!c->counts[i]) c->means[i] = NAN;
    memcpy(c->path[PAST] + OUTPUTS, c->means + OUTPUTS, INPUTS * sizeof(real));
    c->status = estimate(c, c->means);
    memset(c->counts, 0, sizeof c->counts);
    memmove(c->path, c->path + 1, (PAST + HORIZON - 1) * sizeof c->path[0]);
    for (int i = 0; i < OUTPUTS; i++)
        is_outside |= beyond(c->filter.state[i], OUTPUT[i].limits[0], OUTPUT[i].limits[1]) != 0;
    for (int j = 0; j < INPUTS; j++) {
        c->locked[j] -= c->locked[j] > 0;
        /* Beyond a limit the model is a guess, and may hold the last plan in a false optimum. So
         * the search starts from the middle of the region. */
        real start = INPUT[j].variable < 0 ? scaled(OUTPUTS + j, c->given[j]) : 0;
        for (int time = 0; time < HORIZON && (INPUT[j].variable < 0 || is_outside); time++)
            c->path[PAST + time][OUTPUTS + j] = start;
    }
    if ((c->status & CONTROLLER_SAFE) || !plan(c)) {
        c->status |= CONTROLLER_SAFE;
        hold_inputs(c, PAST, c->resort);
    }
    for (int i = 0; i < OUTPUTS; i++) is_clear &= !c->sensors[i].repeats;
    for (int j = 0; j < INPUTS; j++) {
        real first = unscaled(OUTPUTS + j, c->path[PAST][OUTPUTS + j]);
        c->wanted[j] = c->status & CONTROLLER_SAFE ? c->resort[j] : first;
        if (!HAS_SAFE_INPUT && is_clear && !c->status) /* the plan ends near rest */
            c->resort[j] = unscaled(OUTPUTS + j, c->path[PAST + HORIZON - 1][OUTPUTS + j]);
    }
}

int controller_step(controller *c, const real *y, const real *setpoint, const real *disturbance,
                    real *u) {
    for (int s = 0; s < SIGNALS; s++) {
        real x = scaled(s, s < OUTPUTS ? y[s] : c->given[s - OUTPUTS]);
        if (s < OUTPUTS && !(size_of(x) < FAR)) continue;
        if (s < OUTPUTS && c->counts[s]) x += turns(s, x, c->means[s]);
        c->means[s] = c->counts[s]++ ? c->means[s] + (x - c->means[s]) / (real)c->counts[s] : x;
    }
    int status = take_arguments(c, setpoint, disturbance);
    if (c->counts[OUTPUTS] >= CONTROLLER_EVERY) decide(c);
    admit(c);
    memcpy(u, c->given, sizeof c->given);
    return status | c->status;
}
