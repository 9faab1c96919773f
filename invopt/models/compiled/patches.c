/* The local solves and the condensation of a large model, as patches.py describes them. */
#include "newton.h"

/* Solves for the local unknowns z[patch, size] of each patch, from the guess in z or else from
 * `last`. The states in rows[patch, width] hold the base. Returns the number of failures, which
 * leave NaN. */
int solve_patches(const Program *p, const System *s, const double *gain, int patches, int width,
                  double *rows, const double *last, double *z)
{
    long counts[2] = {0};
    double base[s->moving], guess[SIZE(s)];
    int failures = 0;
    Equations q = prepared(p, s, GROUPS(SIZE(s)), counts);
    q.gain = gain, q.base = base;
    seed(&q, GROUPS(SIZE(s)));
    for (; q.patch < patches; q.patch++, rows += width, last += SIZE(s), z += SIZE(s)) {
        q.row = rows;
        memcpy(base, rows, sizeof base);
        /* A guess comes from a root that follows from `last`, so it need only not be leapt from. */
        memcpy(guess, z, sizeof guess);
        if (memcmp(guess, last, sizeof guess) && newton(&q, guess, z, 1)) continue;
        if (find_root(&q, last, last, z, 0)) continue;
        FOR(i, SIZE(s)) z[i] = NAN;
        failures++;
    }
    free(q.dx);
    return failures;
}

/* Eliminates each patch's local unknowns from its matrix [A B; C D], whose further columns are the
 * row's `outer` entries after the states. Writes [inv(A), -inv(A) B; C inv(A), D - C inv(A) B] into
 * swept[patch, height, size + outer]. Adds the magnitudes of its last block and of D, times `scales`,
 * to the two `sizes`. Returns whether an A is singular. */
int condense_patches(const Program *p, const System *s, const double *gain, int patches, int width,
                     double *rows, int outer, const double *outer_gain, double *swept,
                     const double *scales, double *sizes)
{
    const int n = SIZE(s), lanes = n + outer, groups = GROUPS(lanes);
    long counts[2] = {0};
    double r[s->height], after = 0, before = 0;
    int failures = 0;
    Equations q = prepared(p, s, groups, counts);
    q.gain = gain;
    seed(&q, groups);
    Group *unit = malloc(sizeof(Group) * n * groups), is_outer[groups]; /* may be too large for the stack */
    FOR(i, n) FOR(j, groups * GROUP) LANE(unit, groups, i, j) = i == j, LANE(is_outer, 1, 0, j) = j >= n;
    FOR(j, outer) LANE(q.dx, groups, s->moving + j, n + j) = outer_gain[j];
    for (; q.patch < patches; q.patch++, rows += width) {
        q.row = rows;
        evaluate_loaded(&q, r, groups);
        failures += !factorise_tangents(&q, groups, TINY_PIVOT(s));
        if (failures) break;
        FOR(i, n) FOR(g, groups) q.dy[i * groups + g] = unit[i * groups + g] - is_outer[g] * q.dy[i * groups + g];
        FOR(g, groups) substitute_group(&q.matrix, q.dy + g, groups);
        for (int i = n; i < s->height; i++) {
            double *row = &LANE(q.dy, groups, i, 0), coupling[n];
            FOR(j, n) coupling[j] = row[j];
            FOR(j, outer) before += scales[j] * fabs(row[n + j]);
            FOR(g, groups) {
                Group sum = is_outer[g] * q.dy[i * groups + g];
                UNROLLED FOR(j, n) sum += coupling[j] * q.dy[j * groups + g];
                q.dy[i * groups + g] = sum;
            }
            FOR(j, outer) after += *scales++ * fabs(row[n + j]);
        }
        FOR(i, s->height) memcpy(swept, q.dy + i * groups, lanes * sizeof(double)), swept += lanes;
    }
    sizes[0] += after, sizes[1] += before;
    free(unit), free(q.dx);
    return failures;
}

/* matrices[cell, width, width] = tests[cell, width, patch * tested] D trials[patch, outer, width],
 * where D is the last block of each patch's swept matrix. */
void cell_matrices(int cells, int patches, int size, int tested, int outer, int width,
                   const double *swept, const double *tests, const double *trials, double *matrices)
{
    const int height = patches * tested, groups = GROUPS(width);
    Group changes[height * groups + 1], trial[outer * groups + 1], row[groups + 1];
    memset(trial, 0, sizeof trial);
    FOR(cell, cells) {
        FOR(patch, patches) {
            FOR(j, outer) memcpy(trial + j * groups, trials, width * sizeof(double)), trials += width;
            swept += size * (size + outer);
            FOR(i, tested) {
                FOR(g, groups) {
                    Group sum = ZERO;
                    FOR(j, outer) sum += swept[size + j] * trial[j * groups + g];
                    changes[(patch * tested + i) * groups + g] = sum;
                }
                swept += size + outer;
            }
        }
        FOR(d, width) {
            FOR(g, groups) row[g] = ZERO;
            FOR(i, height) /* a component's basis function tests only its own fluxes */
                if (tests[i] != 0) FOR(g, groups) row[g] += tests[i] * changes[i * groups + g];
            memcpy(matrices, row, width * sizeof(double));
            matrices += width, tests += height;
        }
    }
}
