/* What generated stages are written with. A stage is y += C f(B x), as stage.py describes.
 *
 * x is a row that holds all the variables. Tangents are laid out as [entry, group].
 */
#include <math.h>
#include <stddef.h>

#define INLINE static inline __attribute__((always_inline))
#define FOR(index, end) for (int index = 0; index < (end); index++)

/* Tangents travel in groups, each of which fills one vector register. GROUP is set by library.py. */
typedef double Group __attribute__((vector_size(GROUP * sizeof(double)), aligned(8), may_alias));
/* Of ints, since GCC 12 crashes on some masks of 64-bit integers if the processor has only SSE2. */
typedef int Mask __attribute__((vector_size(sizeof(Group))));
#define ALIGNED __attribute__((aligned(64))) /* so that no group lies across two cache lines */
#define ZERO ((Group){0})

/* A sparse matrix in compressed rows, with `stride` rows for each point. */
typedef struct {
    int stride;
    const int *start, *column;
    const double *factor;
} Map;

/* Adds the outputs on one patch to y, and their tangents along dx to dy. w holds any weights. */
typedef struct Stage Stage;
#define STAGE(name) void name(const Stage *s, size_t patch, const double *restrict x, \
    const double *restrict w, double *restrict y, int groups, const Group *restrict dx, Group *restrict dy)
typedef STAGE(Apply);

struct Stage {
    int points; /* of one patch */
    Apply *apply;
    const char *used; /* by step, or NULL for all */
    const Map *read, *weigh, *write;
};

/* The rows of one point. */
INLINE Map at(const Map *m, size_t point)
{
    return (Map){m->stride, m->start + point * m->stride, m->column, m->factor};
}

/* The product with one row, and that with its transpose, for numbers or groups that lie `stride`
 * apart. `width` is the row's number of entries, or 0 if only the matrix knows it. */
#define PRODUCTS(gather, scatter, Type) \
    INLINE Type gather(Map m, int row, int width, const Type *x, size_t stride) \
    { \
        const int *column = m.column + m.start[row], count = width ? width : m.start[row + 1] - m.start[row]; \
        const double *factor = m.factor + m.start[row]; \
        Type sum = {0}; \
        if (width) sum = factor[0] * x[column[0] * stride]; \
        for (int e = width > 0; e < count; e++) sum += factor[e] * x[column[e] * stride]; \
        return sum; \
    } \
    INLINE void scatter(Map m, int row, int width, Type value, Type *y, size_t stride) \
    { \
        const int *column = m.column + m.start[row], count = width ? width : m.start[row + 1] - m.start[row]; \
        const double *factor = m.factor + m.start[row]; \
        FOR(e, count) y[column[e] * stride] += factor[e] * value; \
    }
PRODUCTS(gather, scatter, double)
PRODUCTS(gather_group, scatter_group, Group)

/* An infinite slope must not reach a tangent that does not move. */
INLINE Group times(double slope, Group tangent)
{
    return (Group)((Mask)(slope * tangent) & (Mask)(tangent != 0));
}
