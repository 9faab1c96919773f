/* The sweeps of a small model over its steps. Results are added to arrays of zeros. */
#include "newton.h"

/* The recursion y = B y_before + c z of a small model, whose rows are `width` long.
 * State k takes the entries from start[k]. For each step, `solved` has the state that equals z in
 * each field, and `matrix` a number that is equal where the matrices are, or -1 if none is solved. */
typedef struct {
    int states, fields, width;
    const System *system;
    const int *start, *solved, *matrix;
    const char *is_linear;
    const double *times, *carry, *gain;
} Scheme;

/* Factors for the first `stored` matrices, and which matrix each place holds. Later ones take turns
 * in the last place. */
#define STORE int stored, int *holds, double *storage

static void carry(const Scheme *m, size_t step, int transposed, size_t lanes, const double *from, double *to)
{
    const double *b = m->carry + step * m->states * m->states;
    memset(to, 0, m->system->moving * lanes * sizeof(double));
    FOR(i, m->states) FOR(j, m->states) {
        double factor = transposed ? b[j * m->states + i] : b[i * m->states + j];
        if (factor == 0) continue;
        double *target = to + m->start[i] * lanes;
        const double *source = from + m->start[j] * lanes;
        size_t e = 0, length = (m->start[i + 1] - m->start[i]) * lanes;
        for (; e + GROUP <= length; e += GROUP) *(Group *)(target + e) += factor * *(Group *)(source + e);
        for (; e < length; e++) target[e] += factor * source[e];
    }
}

/* Seeds the tangents anew only if the step's gain differs from the last one. */
static void go_to_step(Equations *q, const Scheme *m, size_t step, double *row)
{
    const double *last = q->gain;
    q->step = step, q->gain = m->gain + step * m->states, q->row = row;
    if (!last || memcmp(last, q->gain, m->states * sizeof(double))) seed(q, GROUPS(COLOURS(m->system)));
}

/* Points the equations at a step's stored factors, which are made at the row if need be. */
static int use_factors(Equations *q, const Scheme *m, STORE, size_t step, double *row,
                       double tiny)
{
    const System *s = m->system;
    int matrix = m->matrix[step], place = matrix < stored ? matrix : stored - 1;
    go_to_step(q, m, step, row);
    q->matrix = banded(s, storage + place * FACTORS_LENGTH(s));
    if (holds[place] == matrix) return 1;
    double r[s->height];
    evaluate_loaded(q, r, GROUPS(COLOURS(s)));
    holds[place] = factorise_tangents(q, GROUPS(COLOURS(s)), tiny) ? matrix : -1;
    return holds[place] == matrix;
}

/* The z of the step before, and the z that would leave the fields where they are. */
static void starting_points(const Scheme *m, size_t step, const double *before, const double *base,
                            double *last, double *origin)
{
    FOR(field, m->fields) {
        int solved = m->solved[step * m->fields + field], shift = m->start[solved] - m->start[field];
        double gain = m->gain[step * m->states + field];
        for (int e = m->start[field]; e < m->start[field + 1]; e++) {
            int i = m->system->unknown[e];
            last[i] = before[e + shift];
            origin[i] = solved != field && gain != 0 ? (before[e] - base[e]) / gain : last[i];
        }
    }
}

/* Whether a guess came clearly nearer to the root z than `last` is, in every component. */
static int was_good(const System *s, const double *guess, const double *last, const double *z)
{
    double gaps[2][SIZE(s)], sizes[2][COMPONENTS(s)];
    FOR(i, SIZE(s)) gaps[0][i] = z[i] - guess[i], gaps[1][i] = z[i] - last[i];
    FOR(k, 2) by_component(s, gaps[k], sizes[k]);
    double floor = ROUND_OFF * largest(COMPONENTS(s), sizes[1]);
    FOR(c, COMPONENTS(s)) if (!(sizes[0][c] <= larger(WORTH_EXTRAPOLATING * sizes[1][c], floor))) return 0;
    return 1;
}

/* Fills in the states of the steps. Returns the first that fails, or -1.
 * Newton starts from the parabola through the last three roots, if that did well the last time. */
int forward(int from, int to, const Program *p, const Scheme *m, STORE,
            const double *initial, double *rows, long *counts)
{
    const System *s = m->system;
    const int n = SIZE(s);
    Equations q = prepared(p, s, GROUPS(COLOURS(s)), counts), linear = prepared(p, s, GROUPS(COLOURS(s)), counts);
    double base[s->moving], z[n], last[n], origin[n], guess[n], slope[n], bend[n], last_dt = 0;
    double imbalance[COMPONENTS(s)];
    int is_smooth = 0, failed = -1;
    FOR(i, n) slope[i] = bend[i] = 0;
    for (size_t step = from; step < to && failed < 0; step++) {
        double *row = rows + step * m->width, dt = step ? m->times[step] - m->times[step - 1] : 1;
        const double *before = step ? row - m->width : initial;
        carry(m, step, 0, 1, before, base);
        memcpy(row, base, sizeof base);
        if (m->matrix[step] < 0) continue;
        if (m->is_linear[step]) {
            linear.base = base;
            if (!use_factors(&linear, m, stored, holds, storage, step, row, TINY_PIVOT(s))) failed = step;
            else if (!isfinite(evaluate_loaded(&linear, z, 0))) failed = step;
            else {
                solve(&linear, z, z);
                FOR(i, n) if (!isfinite(z[i] = -z[i])) failed = step;
                load(&linear, z);
            }
            continue;
        }
        q.base = base, q.imbalance = imbalance;
        go_to_step(&q, m, step, row);
        starting_points(m, step, before, base, last, origin);
        FOR(i, n) z[i] = guess[i] = last[i] + dt * (slope[i] + (dt + last_dt) * bend[i]);
        if (!find_root(&q, origin, last, z, is_smooth)) failed = step;
        is_smooth = last_dt > 0 && was_good(s, guess, last, z);
        double per_step = 1 / dt, per_two = last_dt > 0 ? 1 / (dt + last_dt) : 0;
        FOR(i, n) {
            double next = (z[i] - last[i]) * per_step;
            bend[i] = (next - slope[i]) * per_two, slope[i] = next;
        }
        last_dt = dt;
    }
    free(q.dx), free(linear.dx);
    return failed;
}

/* The state is a solution, so only a pivot that is round-off for certain is refused. */
#define ZERO_PIVOT 1e-15

/* Fills in the states of tangents[step, active, group], whose other entries are given.
 * `sources` is NULL, or added to the residual's changes. Returns a singular step, or -1. */
int tangent(int from, int to, const Program *p, const Scheme *m, STORE, double *rows,
            int groups, const double *initial, const Group *sources, Group *tangents, long *counts)
{
    const System *s = m->system;
    const size_t length = (size_t)SIZE(s) * groups, stride = (size_t)s->active * groups;
    Equations q = prepared(p, s, GROUPS(COLOURS(s)), counts);
    Group *change = malloc(length * sizeof(Group));
    double unused[s->height];
    int failed = -1;
    for (size_t step = from; step < to; step++) {
        Group *own = tangents + step * stride;
        carry(m, step, 0, groups * GROUP, step ? (double *)(own - stride) : initial, (double *)own);
        if (m->matrix[step] < 0) continue;
        if (!use_factors(&q, m, stored, holds, storage, step, rows + step * m->width, ZERO_PIVOT)) {
            failed = step;
            break;
        }
        if (sources) memcpy(change, sources + step * length, length * sizeof(Group));
        else memset(change, 0, length * sizeof(Group));
        memset(unused, 0, sizeof unused);
        apply(p, step, 0, q.row, 0, unused, groups, own, change);
        FOR(g, groups) substitute_group(&q.matrix, change + g, groups);
        FOR(e, s->moving) FOR(g, groups)
            own[e * groups + g] -= q.gain[s->state[e]] * change[s->unknown[e] * groups + g];
    }
    free(change), free(q.dx);
    return failed;
}

/* Goes backwards. Adds lambda' dR to sums[step, active], which start as the objective's sources,
 * and writes multipliers[step, size]. `handed` goes from each step to the one before.
 * Returns a singular step, or -1. */
int adjoint(int from, int to, const Program *p, const Scheme *m, const Program *gradient,
            STORE, double *rows, double *sums, double *multipliers, double *handed,
            long *counts)
{
    const System *s = m->system;
    Equations q = prepared(p, s, GROUPS(COLOURS(s)), counts);
    int failed = -1;
    for (size_t step = to; step-- > from;) {
        double *own = sums + step * s->active, *z = multipliers + step * SIZE(s);
        FOR(e, s->moving) own[e] += handed[e];
        if (m->matrix[step] >= 0) {
            if (!use_factors(&q, m, stored, holds, storage, step, rows + step * m->width, ZERO_PIVOT)) {
                failed = step;
                break;
            }
            FOR(e, s->moving) if (q.gain[s->state[e]] != 0) z[s->unknown[e]] -= q.gain[s->state[e]] * own[e];
            substitute_transposed(&q.matrix, z);
            apply(gradient, step, 0, q.row, z, own, 0, 0, 0);
        }
        carry(m, step, 1, 1, own, handed);
    }
    free(q.dx);
    return failed;
}
