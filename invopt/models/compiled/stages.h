/* Evaluates operators of the form y = C f(B x): a formula at many points, between sparse matrices.
 *
 * x is a row that holds all the variables. Tangents are laid out as [entry, group].
 */
#include <string.h>

#include "formula.h"

#define INLINE static inline __attribute__((always_inline))
#define GROUPS(lanes) (((lanes) + GROUP - 1) / GROUP)
#define LANE(tangents, groups, entry, lane) ((double *)(tangents))[(entry) * (groups) * GROUP + (lane)]
#define FOR(index, end) for (int index = 0; index < (end); index++)

typedef FORMULA(Formula);

/* A sparse matrix with `stride` rows for each point, of which the first `count` are used.
 * If it `picks`, each row has one entry, in the same column at every point.
 * `varying` lists the rows that differ from point to point, as those of a number do not. */
typedef struct {
    int stride, count, picks, varying_count;
    const int *varying, *start, *column;
    const double *factor;
} Map;

/* `points` are those of one patch. Tangents are carried for the first `active` inputs. */
typedef struct {
    int points, active;
    Formula *formula;
    const char *used; /* by step, or NULL for all */
    const Map *read, *weigh, *write;
} Stage;

/* A sum of stages. */
typedef struct {
    int count;
    const Stage *stages[];
} Program;

INLINE void apply_with(const Stage *s, size_t patch, const double *x, const double *w, double *y,
                       const int groups, const Group *dx, Group *dy)
{
    const Map read = *s->read, weigh = *s->weigh, write = *s->write;
    const int active = s->active, points = s->points;
    double inputs[read.count + 1], weights[weigh.count + 1], outputs[write.count + 1];
    Group moves[groups * active + 1] ALIGNED, changes[groups * write.count + 1] ALIGNED;
    int is_first = 1;
    for (size_t point = patch * points; point < (patch + 1) * points; point++) {
        const int *start = weigh.start + point * weigh.stride;
        int counts = !weigh.count;
        FOR(i, weigh.count) {
            double sum = 0;
            for (int e = start[i]; e < start[i + 1]; e++) sum += weigh.factor[e] * w[weigh.column[e]];
            weights[i] = sum, counts |= sum != 0;
        }
        if (!counts) continue;
        start = read.start + point * read.stride;
        if (read.picks) {
            const double *factor = read.factor + point * read.stride;
            FOR(i, read.count) inputs[i] = factor[i] * x[read.column[i]];
            FOR(g, groups) FOR(i, active) moves[g * active + i] = factor[i] * dx[(size_t)read.column[i] * groups + g];
        } else FOR(index, is_first ? read.count : read.varying_count) {
            const int i = is_first ? index : read.varying[index];
            double sum = 0;
            Group first = ZERO;
            for (int e = start[i]; e < start[i + 1]; e++) {
                sum += read.factor[e] * x[read.column[e]];
                if (groups && i < active) first += read.factor[e] * dx[(size_t)read.column[e] * groups];
            }
            inputs[i] = sum;
            if (!groups || i >= active) continue;
            moves[i] = first;
            for (int g = 1; g < groups; g++) {
                Group move = ZERO;
                for (int e = start[i]; e < start[i + 1]; e++)
                    move += read.factor[e] * dx[(size_t)read.column[e] * groups + g];
                moves[g * active + i] = move;
            }
        }
        is_first = 0;
        s->formula(inputs, weights, outputs, groups, moves, changes);
        start = write.start + point * write.stride;
        if (write.picks) {
            const double *factor = write.factor + point * write.stride;
            FOR(i, write.count) y[write.column[i]] += factor[i] * outputs[i];
            FOR(g, groups) FOR(i, write.count)
                dy[(size_t)write.column[i] * groups + g] += factor[i] * changes[g * write.count + i];
        } else FOR(i, write.count)
            for (int e = start[i], end = start[i + 1]; e < end; e++) {
                size_t entry = write.column[e];
                double factor = write.factor[e];
                y[entry] += factor * outputs[i];
                FOR(g, groups) dy[entry * groups + g] += factor * changes[g * write.count + i];
            }
    }
}

/* Adds the program's outputs on one patch to y, and their tangents along dx to dy. */
static void apply(const Program *p, int step, size_t patch, const double *x, const double *w,
                  double *y, int groups, const Group *dx, Group *dy)
{
    FOR(index, p->count) {
        const Stage *s = p->stages[index];
        if (s->used && !s->used[step]) continue;
        if (groups == 0) apply_with(s, patch, x, w, y, 0, dx, dy);
        else if (groups == 1) apply_with(s, patch, x, w, y, 1, dx, dy);
        else apply_with(s, patch, x, w, y, groups, dx, dy);
    }
}
