/* Evaluates a sum of generated stages. */
#include <string.h>

#include "formula.h"

#define GROUPS(lanes) (((lanes) + GROUP - 1) / GROUP)
#define LANE(tangents, groups, entry, lane) ((double *)(tangents))[(entry) * (groups) * GROUP + (lane)]
#if GROUP == 4
#define LANE_NUMBERS ((Group){0, 1, 2, 3})
#else
#define LANE_NUMBERS ((Group){0, 1})
#endif

typedef struct {
    int count;
    const Stage *stages[];
} Program;

/* Adds the program's outputs on one patch to y, and their tangents along dx to dy. */
INLINE void apply(const Program *p, int step, size_t patch, const double *x, const double *w,
                  double *y, int groups, const Group *dx, Group *dy)
{
    FOR(index, p->count) {
        const Stage *s = p->stages[index];
        if (!s->used || s->used[step]) s->apply(s, patch, x, w, y, groups, dx, dy);
    }
}
