/* LU factorisation of a band matrix with row pivoting, as in LAPACK's dgbtrf. LAPACK's own takes
 * several times as long on the narrow bands of small models, where its calls cost more than its sums.
 */
#include "stages.h"

/* With -DDENSE=n all systems are full, with n unknowns of a component each, as at a material point.
 * The compiler then writes the loops out, which more than halves their time. */
#ifdef DENSE
#define SIZE(m) DENSE
#define BAND(m) (DENSE - 1)
#define COLOURS(s) DENSE
#define COMPONENTS(s) DENSE
#define COMPONENT(s, i) (i)
#define REACH(m, i) (DENSE - 1)
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define SIZE(m) (m)->size
#define BAND(m) (m)->band
#define COLOURS(s) (s)->colours
#define COMPONENTS(s) (s)->components
#define COMPONENT(s, i) (s)->component[i]
#define REACH(m, i) (m)->reach[i]
#define UNROLLED
#endif
#define LEAD(m) (3 * BAND(m) < SIZE(m) ? 3 * BAND(m) : SIZE(m))

/* Entry (i, j) is ROW(m, i)[j]. `reach` is each row's last column. */
typedef struct {
    int size, band;
    double *values;
    int *pivots, *reach;
} Banded;

#define ROW(m, i) ((m)->values + (size_t)(i) * LEAD(m) + BAND(m))
#define LAST_ROW(m, column) ((column) + BAND(m) < SIZE(m) ? (column) + BAND(m) : SIZE(m) - 1)

/* In place, with the diagonal inverted. `sizes` and `column_sizes` are sums of magnitudes.
 * Rows and columns have their own units, so a pivot is round-off if it is `tiny` beside both.
 * Returns 0 if the matrix is singular. */
INLINE int factorise(const Banded *m, double *restrict sizes, const double *column_sizes, double tiny)
{
    UNROLLED FOR(c, SIZE(m)) {
        int best = c, last = LAST_ROW(m, c);
        UNROLLED for (int i = c + 1; i <= last; i++) /* an exchange widens the band, so it must be worth it */
            if (fabs(ROW(m, i)[c]) * sizes[best] > 2 * fabs(ROW(m, best)[c]) * sizes[i]) best = i;
        double *top = ROW(m, c), pivot = fabs(ROW(m, best)[c]);
        if (!isfinite(sizes[best]) || !(pivot > tiny * sizes[best] || pivot > tiny * column_sizes[c]))
            return 0;
        int reach = REACH(m, best);
        if ((m->pivots[c] = best) != c) {
            double *other = ROW(m, best);
            for (int j = c; j <= reach || j <= REACH(m, c); j++) {
                double swap = top[j];
                top[j] = other[j], other[j] = swap;
            }
            sizes[best] = sizes[c], m->reach[best] = m->reach[c], m->reach[c] = reach;
        }
        double inverse = top[c] = 1 / top[c];
        UNROLLED for (int i = c + 1; i <= last; i++) {
            double *row = ROW(m, i), factor = row[c] *= inverse;
            if (factor == 0) continue;
            int j = c + 1;
#ifndef DENSE /* a short row would wait for the stores before it */
            for (; j + GROUP <= reach + 1; j += GROUP) *(Group *)(row + j) -= factor * *(Group *)(top + j);
#endif
            UNROLLED for (; j <= reach; j++) row[j] -= factor * top[j];
            if (REACH(m, i) < reach) m->reach[i] = reach;
        }
    }
    return 1;
}

/* Solves in place, for numbers or for groups that lie `stride` apart. */
#define SUBSTITUTE(name, Type) \
    static void name(const Banded *given, Type *restrict x, size_t stride) \
    { \
        const Banded copy = *given, *m = &copy; /* which the compiler may keep in registers */ \
        UNROLLED FOR(c, SIZE(m)) { \
            Type own = x[m->pivots[c] * stride]; \
            if (m->pivots[c] != c) x[m->pivots[c] * stride] = x[c * stride], x[c * stride] = own; \
            UNROLLED for (int i = c + 1, last = LAST_ROW(m, c); i <= last; i++) \
                x[i * stride] -= ROW(m, i)[c] * own; \
        } \
        UNROLLED for (int i = SIZE(m) - 1; i >= 0; i--) { \
            const double *row = ROW(m, i); \
            Type sum = x[i * stride]; \
            UNROLLED for (int j = REACH(m, i); j > i; j--) sum -= row[j] * x[j * stride]; \
            x[i * stride] = sum * row[i]; \
        } \
    }
SUBSTITUTE(substitute, double)
SUBSTITUTE(substitute_group, Group)

static void substitute_transposed(const Banded *m, double *x)
{
    FOR(i, SIZE(m)) {
        const double *row = ROW(m, i);
        double own = x[i] *= row[i];
        for (int j = i + 1; j <= REACH(m, i); j++) x[j] -= row[j] * own;
    }
    for (int c = SIZE(m) - 1; c >= 0; c--) {
        double sum = x[c];
        for (int i = LAST_ROW(m, c); i > c; i--) sum -= ROW(m, i)[c] * x[i];
        x[c] = x[m->pivots[c]], x[m->pivots[c]] = sum;
    }
}
