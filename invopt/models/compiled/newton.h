/* Newton's method for a small system: a whole small model, or the local unknowns of one patch.
 *
 * It follows newton.py and continuation.py, which name the tolerances and give their reasons.
 * A failure here is no verdict, since the caller then hands the step to those.
 */
#include <stdlib.h>

#include "banded.h"

/* The first `moving` entries of a row are states: base + gain[state] * z[unknown]. Tangents are
 * taken in the first `active`. The residual's `height` outputs begin with the `size` equations.
 * Unknowns of one colour share no equation, so one tangent gives the columns of them all. */
typedef struct {
    int size, band, moving, active, height, colours, components;
    const int *unknown, *state, *colour, *component, *pattern_start, *pattern_column;
    const char *held; /* these equations are Dirichlet conditions */
} System;

/* The equations of one step, on one patch. `counts` are factorisations and solves.
 * `imbalance` is each component's residual at the last state, when that was last a start. */
typedef struct {
    const Program *residual;
    const System *system;
    int step;
    size_t patch;
    const double *gain, *base;
    double *row, *imbalance;
    Group *dx, *dy;
    Banded matrix;
    long *counts;
} Equations;

#define MATRIX_LENGTH(s) ((size_t)SIZE(s) * (LEAD(s) + 1) + MARGIN(s))
#define FACTORS_LENGTH(s) (MATRIX_LENGTH(s) + SIZE(s))
#define DIAGONAL(q, i) LANE((q)->dy, GROUPS(COLOURS((q)->system)), i, (q)->system->colour[i])
/* A pivot of round-off grows with the number of unknowns. */
#define TINY_PIVOT(s) (1e-15 * SIZE(s) * SIZE(s))

static Banded banded(const System *s, double *storage)
{
    int *orders = (int *)(storage + MATRIX_LENGTH(s));
    return (Banded){SIZE(s), BAND(s), storage, orders, orders + SIZE(s)};
}

/* Room for the tangents of Newton's matrix, and for its factors. */
static Equations prepared(const Program *p, const System *s, int groups, long *counts)
{
    size_t tangents = (size_t)(s->active + s->height) * groups;
    size_t bytes = (tangents + GROUPS(FACTORS_LENGTH(s))) * sizeof(Group);
    Group *room = memset(aligned_alloc(sizeof(Group), bytes), 0, bytes);
    return (Equations){.residual = p, .system = s, .dx = room, .dy = room + s->active * groups,
                       .matrix = banded(s, (double *)(room + tangents)), .counts = counts};
}

static double larger(double a, double b) { return a > b ? a : b; }

INLINE double largest(int count, const double *x)
{
    double result = 0;
    FOR(i, count) result = larger(fabs(x[i]), result);
    return result;
}

/* The largest magnitude in each component. */
INLINE void by_component(const System *s, const double *x, double *sizes)
{
    if (COMPONENTS(s) == 1) *sizes = largest(SIZE(s), x);
    else if (COMPONENTS(s) == SIZE(s)) FOR(i, SIZE(s)) sizes[COMPONENT(s, i)] = fabs(x[i]);
    else {
        FOR(c, COMPONENTS(s)) sizes[c] = 0;
        FOR(i, SIZE(s)) sizes[COMPONENT(s, i)] = larger(fabs(x[i]), sizes[COMPONENT(s, i)]);
    }
}

/* The size of the largest component that is a field, beside which another may be only round-off. */
INLINE double largest_field(const System *s, const int *is_field, const double *scale)
{
    double result = 0;
    FOR(c, COMPONENTS(s)) result = larger(is_field[c] * scale[c], result);
    return result;
}

/* Sets the tangents that give the matrix. The other lanes of dx must be zero. */
static void seed(const Equations *q, int groups)
{
    const System *s = q->system;
    FOR(e, s->moving) LANE(q->dx, groups, e, s->colour[s->unknown[e]]) = q->gain[s->state[e]];
}

static void load(const Equations *q, const double *z)
{
    const System *s = q->system;
    FOR(e, s->moving) q->row[e] = q->base[e] + q->gain[s->state[e]] * z[s->unknown[e]];
}

/* Sets r and so many groups of tangents at the loaded row. Returns the squared norm of the
 * equations that are not held, or NaN if any is not finite. */
static double evaluate_loaded(const Equations *q, double *r, int groups)
{
    const System *s = q->system;
    double norm = 0;
    memset(r, 0, s->height * sizeof(double));
    memset(q->dy, 0, s->height * groups * sizeof(Group));
    apply(q->residual, q->step, q->patch, q->row, 0, r, groups, q->dx, q->dy);
    FOR(i, SIZE(s)) norm += (s->held[i] ? 0 : r[i]) * r[i];
    return norm;
}

static double residual(const Equations *q, const double *z, double *r, int with_tangents)
{
    load(q, z);
    return evaluate_loaded(q, r, with_tangents ? GROUPS(COLOURS(q->system)) : 0);
}

/* Factorises the matrix that the last tangents hold. */
static int factorise_tangents(const Equations *q, int groups, double tiny)
{
    const System *s = q->system;
    const Banded copy = q->matrix, *m = &copy;
    double sizes[SIZE(s)], column_sizes[GROUPS(SIZE(s)) * GROUP];
    memset(column_sizes, 0, sizeof column_sizes);
#ifdef DENSE
    UNROLLED FOR(i, DENSE) {
        Group sum = ZERO;
        UNROLLED FOR(g, GROUPS(DENSE)) {
            Mask is_inside = (Mask)(LANE_NUMBERS + g * GROUP < DENSE);
            Mask entries = (Mask)q->dy[i * groups + g] & is_inside;
            Group size = (Group)(entries & ~(Mask)-ZERO); /* without the signs */
            ((Group *)ROW(m, i))[g] = (Group)entries, ((Group *)column_sizes)[g] += size, sum += size;
        }
        sizes[i] = 0;
        UNROLLED FOR(lane, GROUP) sizes[i] += sum[lane];
    }
#else
    memset(m->values, 0, MATRIX_LENGTH(s) * sizeof(double));
    FOR(i, SIZE(s)) {
        double *row = ROW(m, i), sum = 0;
        for (int e = s->pattern_start[i]; e < s->pattern_start[i + 1]; e++) {
            int j = s->pattern_column[e];
            double size = fabs(row[j] = LANE(q->dy, groups, i, s->colour[j]));
            sum += size, column_sizes[j] += size;
        }
        sizes[i] = sum, m->reach[i] = s->pattern_column[s->pattern_start[i + 1] - 1];
    }
#endif
    q->counts[0]++;
    return factorise(m, sizes, column_sizes, tiny);
}

static void solve(const Equations *q, const double *r, double *correction)
{
    if (correction != r) memcpy(correction, r, SIZE(q->system) * sizeof(double));
    substitute(&q->matrix, correction, 1);
    q->counts[1]++;
}

/* Whether the last correction, `left`, is small only because the slope is huge. If so, z is moved
 * on. The arrays after r hold a number for each component. */
static int leaves_cusp(const Equations *q, double *z, const double *left, const double *r,
                       const double *imbalance, const double *first_imbalance, const double *scale)
{
    const System *s = q->system;
    int is_doubtful = 0, is_unmoved = 0, is_overrated = 0;
    FOR(c, COMPONENTS(s)) is_doubtful |= imbalance[c] > HARDLY_FALLEN * first_imbalance[c];
    if (!is_doubtful) return 0;
    double nudge[SIZE(s)], nudged[SIZE(s)], change[s->height], seen[COMPONENTS(s)], made[COMPONENTS(s)];
    FOR(i, SIZE(s)) {
        double length = larger(NUDGE * scale[COMPONENT(s, i)], LEAST_NUDGE * fabs(left[i]));
        nudged[i] = z[i] + (nudge[i] = left[i] == 0 ? 0 : -copysign(length, left[i]));
    }
    if (!isfinite(residual(q, nudged, change, 0))) return 0;
    FOR(i, SIZE(s)) change[i] -= r[i];
    by_component(s, change, seen);
    FOR(c, COMPONENTS(s))
        is_unmoved |= imbalance[c] > HARDLY_FALLEN * first_imbalance[c] && seen[c] < imbalance[c];
    if (!is_unmoved) return 0;
    solve(q, change, change);
    by_component(s, change, seen), by_component(s, nudge, made);
    FOR(c, COMPONENTS(s)) is_overrated |= seen[c] < made[c] / OVERRATED;
    if (is_overrated) memcpy(z, nudged, sizeof nudged);
    return is_overrated;
}

static int newton(const Equations *q, const double *origin, double *z, int is_guess, int backtrack);

/* Each component's weight in a path: its squared relative move, or zero if that is `shortest` or
 * less. Returns their sum. */
static double move_weights(const System *s, const double *scale, double beside, const double *start,
                           const double *end, double shortest, double *weight)
{
    double all = 0, sizes[COMPONENTS(s)], floor = ROUND_OFF * beside;
    by_component(s, start, sizes);
    FOR(c, COMPONENTS(s)) weight[c] = 0;
    FOR(i, SIZE(s))
        if (!s->held[i]) weight[COMPONENT(s, i)] = larger(fabs(end[i] - start[i]), weight[COMPONENT(s, i)]);
    FOR(c, COMPONENTS(s)) {
        double size = larger(scale[c], sizes[c]), move = weight[c];
        all += weight[c] = move > larger(shortest * size, floor) ? move * move / (size * size) : 0;
    }
    return all;
}

/* The correction at a share of the path from `origin` to the root z, as a share of that path. */
static double ahead(const Equations *q, const double *weight, const double *origin, const double *z,
                    double share)
{
    const System *s = q->system;
    double point[SIZE(s)], back[s->height], sum = 0;
    FOR(i, SIZE(s)) point[i] = origin[i] + share * (z[i] - origin[i]);
    if (!isfinite(residual(q, point, back, 0))) return NAN;
    solve(q, back, back);
    FOR(i, SIZE(s)) if (!s->held[i]) sum += weight[COMPONENT(s, i)] * back[i] * (origin[i] - z[i]);
    return sum;
}

/* Whether another root, or a singularity, lies on the path from `origin` to the root z. */
static int is_leap(const Equations *q, const double *scale, double beside, const double *origin,
                   const double *z)
{
    const System *s = q->system;
    double weight[COMPONENTS(s)], squares[COMPONENTS(s)], point[SIZE(s)];
    double all = move_weights(s, scale, beside, origin, z, SHORT_MOVE, weight);
    if (!all) return 0;
    memset(squares, 0, sizeof squares);
    FOR(i, SIZE(s)) if (!s->held[i]) squares[COMPONENT(s, i)] += (z[i] - origin[i]) * (z[i] - origin[i]);
    FOR(c, COMPONENTS(s)) if (weight[c]) weight[c] /= all * squares[c];
    double first = ahead(q, weight, origin, z, 0), width = 1.0 / SAMPLES, before = 0, highest = 0;
    if (!(first < NEARLY_LINEAR)) return 0;
    for (int sample = 1; sample < SAMPLES; sample++) {
        double later = ahead(q, weight, origin, z, sample * width);
        if (!(later >= REVERSED)) before = sample * width;
        highest = larger(later, highest);
    }
    if (!before && highest <= BARRIER * first) return 0;
    for (int bisection = 0; before && bisection < BISECTIONS; bisection++)
        if (!(ahead(q, weight, origin, z, before + (width /= 2)) >= REVERSED)) before += width;
    FOR(i, SIZE(s)) point[i] = origin[i] + (before ? before : width) * (z[i] - origin[i]);
    return !newton(q, 0, point, 1, 1) || move_weights(s, scale, beside, point, z, SAME_ROOT, weight) > 0;
}

/* Finds a root from z, with or without backtracking, and leaves it in z and in the row.
 * It must not be a leap from `origin`, if that is given. Unless it `is_guess`, z is the last state. */
static int newton(const Equations *q, const double *origin, double *z, int is_guess, int backtrack)
{
    const System *s = q->system;
    const int n = SIZE(s), count = COMPONENTS(s);
    int stalled[count], is_field[count], is_driven = 0;
    double r[s->height], left[n], trial[n], diagonal[n], magnitude[count], scale[count];
    double size[count], last_size[count], imbalance[count], last_imbalance[count], first[count];
    by_component(s, z, scale);
    FOR(c, count) stalled[c] = 0, magnitude[c] = SHARE_OF_GUESS * scale[c];
    FOR(e, s->moving) {
        double gain = fabs(q->gain[s->state[e]]), *own = magnitude + COMPONENT(s, s->unknown[e]);
        if (gain != 0 && fabs(q->base[e]) > gain * *own) *own = fabs(q->base[e]) / gain;
    }
    FOR(c, count) scale[c] = larger(scale[c], magnitude[c]);
    double norm = residual(q, z, r, 1);
    by_component(s, r, imbalance);
    /* A guess may lie deep in a stiff contact, from where any residual looks as if it had fallen. */
    FOR(c, count) {
        if (!is_guess) q->imbalance[c] = imbalance[c];
        first[c] = q->imbalance[c] > 0 && q->imbalance[c] < imbalance[c] ? q->imbalance[c] : imbalance[c];
    }
    /* A multiplier, such as a pressure, has no diagonal entry, and its size tells nothing of others. */
    FOR(c, count) is_field[c] = 0;
    FOR(i, n) is_field[COMPONENT(s, i)] |= !s->held[i] && DIAGONAL(q, i) != 0;
    FOR(i, n) is_driven |= s->held[i] && r[i] != 0;
    for (int iteration = 0; iteration < MOST_ITERATIONS && isfinite(norm); iteration++) {
        if (largest(count, imbalance) == 0) return 1; /* at the start; later, `done` has seen to it */
        if (!factorise_tangents(q, GROUPS(COLOURS(s)), TINY_PIVOT(s))) return 0;
        solve(q, r, left);
        by_component(s, left, size);
        /* `left` is the correction that is left to make. If it is negligible, no trial is needed.
         * But among many unknowns of one component, a stiff contact could hide behind the others. */
        int done = count == n;
        FOR(c, count) done &= size[c] <= NEGLIGIBLE * scale[c];
        FOR(i, n) done &= isfinite(left[i]);
        if (!done) {
            FOR(i, n) diagonal[i] = fabs(DIAGONAL(q, i));
            memcpy(last_size, size, sizeof size), memcpy(last_imbalance, imbalance, sizeof imbalance);

            /* A small step may fail to lower a residual that is round-off already, and one that takes
             * up new Dirichlet values need not. */
            double relative = largest(count, size) / largest(count, scale);
            int is_free = !backtrack || relative <= SMALL || (is_driven && !iteration);
            for (double length = 1, before = norm;; length /= 2) {
                if (length < SHORTEST_STEP) return 0;
                FOR(i, n) trial[i] = z[i] - length * left[i];
                norm = residual(q, trial, r, 1);
                if (is_free || norm <= (1 - SUFFICIENT_DECREASE * length) * before) break;
            }
            memcpy(z, trial, sizeof trial);

            /* The old factors tell what error is left. It is still taken off if it is negligible. */
            solve(q, r, left);
            by_component(s, z, scale), by_component(s, left, size), by_component(s, r, imbalance);
            FOR(c, count) scale[c] = larger(scale[c], magnitude[c]);
            double floor = SMALL_BESIDE_OTHERS * largest_field(s, is_field, scale), negligible = NEGLIGIBLE;
            FOR(c, count) if (last_size[c] > larger(LONG_STEP * scale[c], floor)) negligible = LAST_DIGITS;
            done = isfinite(norm);
            /* Where a contact has opened, the old factors are too stiff to tell the error. */
            FOR(i, n) done &= isfinite(left[i]) && !(fabs(DIAGONAL(q, i)) < SOFTENED * diagonal[i]);
            FOR(c, count) {
                int has_stopped = size[c] >= STOPPED * last_size[c] && imbalance[c] >= last_imbalance[c];
                stalled[c] = size[c] <= larger(SMALL * scale[c], floor) && (stalled[c] || has_stopped);
                done &= stalled[c] || size[c] <= negligible * scale[c];
            }
        }
        if (!done) continue;
        if (!leaves_cusp(q, z, left, r, imbalance, first, scale)) {
            FOR(i, n) z[i] -= left[i];
            if (origin && is_leap(q, scale, largest_field(s, is_field, scale), origin, z)) return 0;
            load(q, z);
            return 1;
        }
        memset(stalled, 0, sizeof stalled);
        norm = residual(q, z, r, 1);
        by_component(s, r, imbalance);
    }
    return 0;
}

/* Tries the guess in z if `has_guess`, and then `last`, first with a line search. */
static int find_root(const Equations *q, const double *origin, const double *last, double *z, int has_guess)
{
    if (has_guess && newton(q, origin, z, 1, 1)) return 1;
    for (int backtrack = 1; backtrack >= 0; backtrack--) {
        memcpy(z, last, SIZE(q->system) * sizeof(double));
        if (newton(q, origin, z, 0, backtrack)) return 1;
    }
    return 0;
}
