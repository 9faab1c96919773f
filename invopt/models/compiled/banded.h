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
#define LEAD(m) (GROUPS(DENSE) * GROUP)
#define MARGIN(m) 0
#define IS_FULL 1
#else
#define SIZE(m) (m)->size
#define BAND(m) (m)->band
#define COLOURS(s) (s)->colours
#define COMPONENTS(s) (s)->components
#define COMPONENT(s, i) (s)->component[i]
#define REACH(m, i) (m)->reach[i]
#define UNROLLED
#define LEAD(m) (3 * BAND(m) < SIZE(m) ? 3 * BAND(m) : SIZE(m))
#define MARGIN(m) BAND(m)
#define IS_FULL 0
#endif

/* Entry (i, j) is ROW(m, i)[j]. Rows lie LEAD apart, after a MARGIN. `reach` is each row's last column. */
typedef struct {
    int size, band;
    double *values;
    int *pivots, *reach;
} Banded;

#define SWAP(Type, a, b) do { Type swapped = a; a = b, b = swapped; } while (0)
#define ROW(m, i) ((m)->values + (size_t)(i) * LEAD(m) + MARGIN(m))
#define LAST_ROW(m, column) ((column) + BAND(m) < SIZE(m) ? (column) + BAND(m) : SIZE(m) - 1)

/* Exchanges row c with another: from the diagonal on in a band, and else whole, so that a
 * substitution can make all its exchanges first and then keep its numbers in registers. */
INLINE void exchange(const Banded *m, int c, int other)
{
#ifdef DENSE
    UNROLLED FOR(g, GROUPS(DENSE)) SWAP(Group, ((Group *)ROW(m, c))[g], ((Group *)ROW(m, other))[g]);
#else
    for (int j = c; j <= m->reach[c] || j <= m->reach[other]; j++) SWAP(double, ROW(m, c)[j], ROW(m, other)[j]);
    SWAP(int, m->reach[c], m->reach[other]);
#endif
}

/* Scales row c right of the diagonal, and takes its multiples from the rows below. */
INLINE void eliminate(const Banded *m, int c, double inverse)
{
    double *top = ROW(m, c);
#ifdef DENSE /* in whole groups, since a load across earlier stores would wait for them */
    UNROLLED for (int j = (c + 1) / GROUP * GROUP; j < DENSE; j += GROUP) {
        Mask is_right = (Mask)(LANE_NUMBERS + j > c);
        Group own = *(Group *)(top + j), scaled = (Group)((Mask)(own * inverse) & is_right);
        *(Group *)(top + j) = (Group)((Mask)scaled | ((Mask)own & ~is_right));
        UNROLLED for (int i = c + 1; i < DENSE; i++) *(Group *)(ROW(m, i) + j) -= ROW(m, i)[c] * scaled;
    }
#else
    int reach = m->reach[c];
    for (int j = c + 1; j <= reach; j++) top[j] *= inverse;
    for (int i = c + 1, last = LAST_ROW(m, c); i <= last; i++) {
        double *row = ROW(m, i), factor = row[c];
        if (factor == 0) continue;
        int j = c + 1;
        for (; j + GROUP <= reach + 1; j += GROUP) *(Group *)(row + j) -= factor * *(Group *)(top + j);
        for (; j <= reach; j++) row[j] -= factor * top[j];
        if (m->reach[i] < reach) m->reach[i] = reach;
    }
#endif
}

/* In place and in Crout's form: U has a diagonal of ones, and that of L is stored inverted.
 * `sizes` and `column_sizes` are sums of magnitudes. Rows and columns have their own units, so a
 * pivot is round-off if it is `tiny` beside both. Returns 0 if the matrix is singular. */
INLINE int factorise(const Banded *m, double *restrict sizes, const double *column_sizes, double tiny)
{
    UNROLLED FOR(c, SIZE(m)) {
        int best = c, last = LAST_ROW(m, c);
        UNROLLED for (int i = c + 1; i <= last; i++) /* an exchange widens the band, so it must be worth it */
            if (fabs(ROW(m, i)[c]) * sizes[best] > 2 * fabs(ROW(m, best)[c]) * sizes[i]) best = i;
        double pivot = fabs(ROW(m, best)[c]);
        if (!isfinite(sizes[best]) || !(pivot > tiny * sizes[best] || pivot > tiny * column_sizes[c]))
            return 0;
        if ((m->pivots[c] = best) != c) exchange(m, c, best), sizes[best] = sizes[c];
        double inverse = 1 / ROW(m, c)[c];
        eliminate(m, c, inverse);
        ROW(m, c)[c] = inverse;
    }
    return 1;
}

#define PERMUTE(Type, x, c, stride) if (m->pivots[c] != c) SWAP(Type, x[c * stride], x[m->pivots[c] * stride])

/* Solves in place, for numbers or for groups that lie `stride` apart. */
#define SUBSTITUTE(name, Type) \
    static void name(const Banded *given, Type *restrict x, size_t stride) \
    { \
        const Banded copy = *given, *m = &copy; /* which the compiler may keep in registers */ \
        if (IS_FULL) FOR(c, SIZE(m)) PERMUTE(Type, x, c, stride); \
        UNROLLED FOR(c, SIZE(m)) { \
            if (!IS_FULL) PERMUTE(Type, x, c, stride); \
            Type own = x[c * stride] *= ROW(m, c)[c]; \
            UNROLLED for (int i = c + 1, last = LAST_ROW(m, c); i <= last; i++) \
                x[i * stride] -= ROW(m, i)[c] * own; \
        } \
        UNROLLED for (int i = SIZE(m) - 1; i >= 0; i--) { \
            const double *row = ROW(m, i); \
            Type sum = x[i * stride]; \
            UNROLLED for (int j = REACH(m, i); j > i; j--) sum -= row[j] * x[j * stride]; \
            x[i * stride] = sum; \
        } \
    }
SUBSTITUTE(substitute, double)
SUBSTITUTE(substitute_group, Group)

static void substitute_transposed(const Banded *m, double *x)
{
    FOR(i, SIZE(m)) {
        const double *row = ROW(m, i);
        double own = x[i];
        for (int j = i + 1; j <= REACH(m, i); j++) x[j] -= row[j] * own;
    }
    for (int c = SIZE(m) - 1; c >= 0; c--) {
        double sum = x[c];
        for (int i = LAST_ROW(m, c); i > c; i--) sum -= ROW(m, i)[c] * x[i];
        x[c] = sum * ROW(m, c)[c];
        if (!IS_FULL) PERMUTE(double, x, c, 1);
    }
    if (IS_FULL) for (int c = SIZE(m) - 1; c >= 0; c--) PERMUTE(double, x, c, 1);
}
