/* Evaluates a program on the rows of a table. Results are added to what is there. */
#include <stdlib.h>

#include "stages.h"

/* A program's outputs[step, height] and their changes, from rows[step, width], weights[step, count]
 * and tangents[step, active, group]. Without `outputs`, only the changes are kept. */
void evaluate(const Program *p, int steps, int width, const double *rows, int count,
              const double *weights, int height, double *outputs, int active, int groups,
              const Group *tangents, Group *changes)
{
    double *unused = calloc(outputs ? 1 : height + 1, sizeof(double));
    for (size_t step = 0; step < steps; step++)
        apply(p, step, 0, rows + step * width, weights + step * count,
              outputs ? outputs + step * height : unused, groups, tangents + step * active * groups,
              changes + step * height * groups);
    free(unused);
}

/* result[lane, row] += m vectors[column, lane] or, if `transposed`, the same with m's transpose.
 * SciPy takes longer to look at its arguments than this takes for a small model. */
void multiply(const Map *m, int transposed, int lanes, int length, const double *vectors, double *result)
{
    FOR(row, m->stride)
        for (int e = m->start[row]; e < m->start[row + 1]; e++) {
            size_t from = transposed ? row : m->column[e], to = transposed ? m->column[e] : row;
            FOR(lane, lanes) result[(size_t)lane * length + to] += m->factor[e] * vectors[from * lanes + lane];
        }
}
