/* What the other C files and the generated formulas share. */
#include <math.h>

/* Tangents travel in groups, each of which fills one vector register. GROUP is set by library.py. */
typedef double Group __attribute__((vector_size(GROUP * sizeof(double)), aligned(8), may_alias));
typedef long long Mask __attribute__((vector_size(sizeof(Group))));
#define ALIGNED __attribute__((aligned(64))) /* so that no group lies across two cache lines */
#define ZERO ((Group){0})

/* Sets the outputs y from the inputs x and the weights w, and the tangents dy[group, output] from
 * dx[group, active input]. */
#define FORMULA(name) void name(const double *x, const double *w, double *restrict y, int groups, \
                                const Group *dx, Group *restrict dy)

/* An infinite slope must not reach a tangent that does not move. */
static inline Group times(double slope, Group tangent)
{
    return (Group)((Mask)(slope * tangent) & (Mask)(tangent != 0));
}
