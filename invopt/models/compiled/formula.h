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

/* The rows of one point, with the entries counted from its first. */
INLINE Map at(const Map *m, size_t point)
{
    const int *start = m->start + point * m->stride;
    return (Map){m->stride, start, m->column + *start, m->factor + *start};
}

/* What entry e of a matrix multiplies, among numbers or groups that lie `stride` apart. */
#define ENTRY(x, m, e, stride) (x)[m.column[e] * (size_t)stride]

/* The product with one row, and that with its transpose. */
#define ENTRIES(e, m, row) for (int e = m.start[row] - *m.start, end = m.start[row + 1] - *m.start; e < end; e++)
#define PRODUCTS(gather, scatter, Type) \
    INLINE Type gather(Map m, int row, const Type *x, int stride) \
    { \
        Type sum = {0}; \
        ENTRIES(e, m, row) sum += m.factor[e] * ENTRY(x, m, e, stride); \
        return sum; \
    } \
    INLINE void scatter(Map m, int row, Type value, Type *y, int stride) \
    { \
        ENTRIES(e, m, row) ENTRY(y, m, e, stride) += m.factor[e] * value; \
    }
PRODUCTS(gather, scatter, double)
PRODUCTS(gather_group, scatter_group, Group)

/* An infinite slope must not reach a tangent that does not move. */
INLINE Group times(double slope, Group tangent)
{
    return (Group)((Mask)(slope * tangent) & (Mask)(tangent != 0));
}
