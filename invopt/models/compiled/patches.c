/* The local solves and the condensation of a large model, as patches.py describes them.
 *
 * It is compiled for one shape of patch, since loops this short are twice as fast unrolled:
 * LOCAL unknowns, OUTER inputs and FLUXES, with PER_CELL patches in a cell of WIDTH other unknowns.
 */
#include "newton.h"

enum { COLUMNS = LOCAL + OUTER, HEIGHT = LOCAL + FLUXES };

/* Solves for the local unknowns z[patch, size] of each patch, from the guess in z or else from
 * `last`. The states in rows[patch, width] hold the base. Returns the number of failures, which
 * leave NaN. */
int solve_patches(const Program *p, const System *s, const double *gain, int patches, int width,
                  double *rows, const double *last, double *z)
{
    long counts[2] = {0};
    double base[s->moving], guess[LOCAL], r[LOCAL], imbalance[LOCAL];
    int failures = 0;
    Equations q = prepared(p, s, GROUPS(SIZE(s)), counts);
    q.gain = gain, q.base = base, q.imbalance = imbalance;
    seed(&q, GROUPS(SIZE(s)));
    for (; q.patch < patches; q.patch++, rows += width, last += SIZE(s), z += SIZE(s)) {
        q.row = rows;
        memcpy(base, rows, sizeof base);
        memcpy(guess, z, sizeof guess), memcpy(z, last, sizeof guess);
        /* A patch that stays elastic keeps its unknowns, and needs no matrix to show it. */
        if (residual(&q, last, r, 0) == 0 && largest(LOCAL, r) == 0) continue;
        by_component(s, r, imbalance);
        /* A guess comes from a root that follows from `last`, so the test for a leap starts there. */
        memcpy(z, guess, sizeof guess);
        if (memcmp(guess, last, sizeof guess) && newton(&q, guess, z, 1, 1)) continue;
        if (find_root(&q, last, last, z, 0)) continue;
        FOR(i, SIZE(s)) z[i] = NAN;
        failures++;
    }
    free(q.dx);
    return failures;
}

/* Eliminates each patch's local unknowns from its matrix [A B; C D], whose further columns are the
 * row's OUTER entries after the states. Writes [inv(A), -inv(A) B; C inv(A), D - C inv(A) B] into
 * eliminated[patch, HEIGHT, COLUMNS]. Adds the magnitudes of its last block and of D, times `scales`,
 * to the two `sizes`. Returns whether an A is singular. */
int condense_patches(const Program *p, const System *s, const double *gain, int patches, int width,
                     double *rows, const double *outer_gain, double *eliminated,
                     const double *scales, double *sizes)
{
    enum { n = LOCAL, groups = GROUPS(COLUMNS) };
    long counts[2] = {0};
    double r[HEIGHT], after = 0, before = 0;
    int failures = 0;
    Equations q = prepared(p, s, groups, counts);
    q.gain = gain;
    seed(&q, groups);
    Group *unit = malloc(sizeof(Group) * n * groups), is_outer[groups]; /* may be too large for the stack */
    FOR(i, n) FOR(j, groups * GROUP) LANE(unit, groups, i, j) = i == j, LANE(is_outer, 1, 0, j) = j >= n;
    FOR(j, OUTER) LANE(q.dx, groups, s->moving + j, n + j) = outer_gain[j];
    for (; q.patch < patches; q.patch++, rows += width) {
        q.row = rows;
        evaluate_loaded(&q, r, groups);
        failures += !factorise_tangents(&q, groups, TINY_PIVOT(s));
        if (failures) break;
        FOR(i, n) FOR(g, groups) q.dy[i * groups + g] = unit[i * groups + g] - is_outer[g] * q.dy[i * groups + g];
        FOR(g, groups) substitute_group(&q.matrix, q.dy + g, groups);
        for (int i = n; i < HEIGHT; i++) {
            double *row = &LANE(q.dy, groups, i, 0), coupling[n];
            FOR(j, n) coupling[j] = row[j];
            FOR(j, OUTER) before += scales[j] * fabs(row[n + j]);
            FOR(g, groups) {
                Group sum = is_outer[g] * q.dy[i * groups + g];
                UNROLLED FOR(j, n) sum += coupling[j] * q.dy[j * groups + g];
                q.dy[i * groups + g] = sum;
            }
            FOR(j, OUTER) after += *scales++ * fabs(row[n + j]);
        }
        FOR(i, HEIGHT) memcpy(eliminated, q.dy + i * groups, COLUMNS * sizeof(double)), eliminated += COLUMNS;
    }
    sizes[0] += after, sizes[1] += before;
    free(unit), free(q.dx);
    return failures;
}

/* matrices[cell, WIDTH, WIDTH] = tests[cell, WIDTH, PER_CELL * FLUXES] D trials[patch, OUTER, WIDTH],
 * where D is the last block of each patch's eliminated matrix. */
void cell_matrices(int cells, const double *eliminated, const double *tests, const double *trials,
                   double *restrict matrices)
{
    enum { height = PER_CELL * FLUXES, groups = GROUPS(WIDTH) };
    Group changes[height + 1][groups + 1] ALIGNED, trial[OUTER + 1][groups + 1] ALIGNED = {0};
    FOR(cell, cells) {
        FOR(patch, PER_CELL) {
            FOR(j, OUTER) memcpy(trial[j], trials, WIDTH * sizeof(double)), trials += WIDTH;
            eliminated += LOCAL * COLUMNS;
            FOR(i, FLUXES) {
                Group sums[groups + 1] = {0};
                FOR(j, OUTER) UNROLLED FOR(g, groups) sums[g] += eliminated[LOCAL + j] * trial[j][g];
                UNROLLED FOR(g, groups) changes[patch * FLUXES + i][g] = sums[g];
                eliminated += COLUMNS;
            }
        }
        FOR(d, WIDTH) {
            Group sums[groups + 1] = {0};
            FOR(i, height) /* a component's basis function tests only its own fluxes */
                if (tests[i] != 0) UNROLLED FOR(g, groups) sums[g] += tests[i] * changes[i][g];
            memcpy(matrices, sums, WIDTH * sizeof(double));
            matrices += WIDTH, tests += height;
        }
    }
}
