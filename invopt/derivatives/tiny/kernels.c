/* Runs straight-line programs over all steps of a tiny model, with their derivatives.
 *
 * Registers hold the inputs, then the constants, then one result for each instruction. A row of
 * inputs starts with the k states of n entries each. Matrices are dense and row-major.
 * This file knows no model, so it is compiled once.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* program.py numbers its instructions in this order. */
enum {
    ADD, MULTIPLY, DIVIDE, POWER, MIN, MAX, SELECT, EQ, NE, LT, LE, GT, GE, AND, OR, NOT,
    ABS, SQRT, EXP, LN, SIN, COS, TAN, SINH, COSH, TANH, ASIN, ACOS, ATAN, ERF
};

typedef struct { int code, a, b, condition; } Instruction;

typedef struct {
    int inputs, constants, instructions, outputs;
    const double *constant;
    const Instruction *instruction;
    const int *output;
} Program;

/* The first and second derivatives of one instruction in its operands. */
typedef struct { double a, b, aa, ab, bb; } Partials;

/* Tangents are padded to whole groups, which compile to a few vector instructions. */
enum { GROUP = 4 };
typedef double Group __attribute__((vector_size(GROUP * sizeof(double)), aligned(8), may_alias));

typedef struct {
    const Program *program;
    int first, lanes; /* the first instruction's register, and the length of a tangent */
    double *value, *tangent;
    int *varies;
} Machine;

static Machine start(const Program *p, int directions)
{
    int first = p->inputs + p->constants, size = first + p->instructions;
    int lanes = (directions + GROUP - 1) / GROUP * GROUP;
    Machine m = {p, first, lanes, calloc(size, sizeof(double)),
                 calloc((size_t)size * lanes + 1, sizeof(double)), calloc(size, sizeof(int))};
    memcpy(m.value + p->inputs, p->constant, p->constants * sizeof(double));
    return m;
}

static void stop(Machine *m)
{
    free(m->value), free(m->tangent), free(m->varies);
}

static void evaluate(Machine *m, const double *inputs)
{
    const Program *p = m->program;
    double *v = m->value;
    memcpy(v, inputs, p->inputs * sizeof(double));
    for (int i = 0; i < p->instructions; i++) {
        Instruction op = p->instruction[i];
        double a = v[op.a], b = v[op.b], r = 0;
        if (op.code == ADD) r = a + b;
        else if (op.code == MULTIPLY) r = a * b;
        else switch (op.code) {
        case DIVIDE: r = a / b; break;
        case POWER: r = b == 2 ? a * a : pow(a, b); break;
        case MIN: r = a < b ? a : b; break;
        case MAX: r = a > b ? a : b; break;
        case SELECT: r = v[op.condition] ? a : b; break;
        case EQ: r = a == b; break;
        case NE: r = a != b; break;
        case LT: r = a < b; break;
        case LE: r = a <= b; break;
        case GT: r = a > b; break;
        case GE: r = a >= b; break;
        case AND: r = a && b; break;
        case OR: r = a || b; break;
        case NOT: r = !a; break;
        case ABS: r = fabs(a); break;
        case SQRT: r = sqrt(a); break;
        case EXP: r = exp(a); break;
        case LN: r = log(a); break;
        case SIN: r = sin(a); break;
        case COS: r = cos(a); break;
        case TAN: r = tan(a); break;
        case SINH: r = sinh(a); break;
        case COSH: r = cosh(a); break;
        case TANH: r = tanh(a); break;
        case ASIN: r = asin(a); break;
        case ACOS: r = acos(a); break;
        case ATAN: r = atan(a); break;
        case ERF: r = erf(a); break;
        }
        v[m->first + i] = r;
    }
}

static Partials power_partials(double a, double b, double r, int exponent_varies)
{
    Partials d = {0};
    if (b == 2) d.a = 2 * a, d.aa = 2;
    else if (b == 1) d.a = 1;
    else if (b != 0) d.a = b * pow(a, b - 1), d.aa = b * (b - 1) * pow(a, b - 2);
    if (exponent_varies) d.b = r * log(a), d.bb = d.b * log(a), d.ab = r / a * (1 + b * log(a));
    return d;
}

/* At a kink these take the same side as UFL does. */
static inline Partials differentiate(const Machine *m, Instruction op, double r)
{
    double a = m->value[op.a], b = m->value[op.b], s;
    switch (op.code) {
    case ADD: return (Partials){1, 1};
    case MULTIPLY: return (Partials){b, a, 0, 1};
    case DIVIDE: s = 1 / b; return (Partials){s, -r * s, 0, -s * s, 2 * r * s * s};
    case POWER: return power_partials(a, b, r, m->varies[op.b]);
    case MIN: return (Partials){a < b, !(a < b)};
    case MAX: return (Partials){a > b, !(a > b)};
    case SELECT: s = m->value[op.condition]; return (Partials){s, 1 - s};
    case ABS: return (Partials){(a > 0) - (a < 0)};
    case SQRT: return (Partials){0.5 / r, 0, -0.25 / (a * r)};
    case EXP: return (Partials){r, 0, r};
    case LN: return (Partials){1 / a, 0, -1 / (a * a)};
    case SIN: return (Partials){cos(a), 0, -r};
    case COS: return (Partials){-sin(a), 0, -r};
    case TAN: s = 1 + r * r; return (Partials){s, 0, 2 * r * s};
    case SINH: return (Partials){cosh(a), 0, r};
    case COSH: return (Partials){sinh(a), 0, r};
    case TANH: s = 1 / (cosh(a) * cosh(a)); return (Partials){s, 0, -2 * r * s};
    case ASIN: s = 1 / sqrt(1 - a * a); return (Partials){s, 0, a * s * s * s};
    case ACOS: s = -1 / sqrt(1 - a * a); return (Partials){s, 0, a * s * s * s};
    case ATAN: s = 1 / (1 + a * a); return (Partials){s, 0, -2 * a * s * s};
    case ERF: s = 2 / sqrt(acos(-1)) * exp(-a * a); return (Partials){s, 0, -2 * a * s};
    }
    return (Partials){0};
}

/* Carries the inputs' tangents through the evaluated program. */
static void propagate(Machine *m)
{
    const int lanes = m->lanes, groups = lanes / GROUP, count = m->program->instructions;
    const Instruction *instruction = m->program->instruction;
    const double *value = m->value;
    int *varies = m->varies;
    Group *tangent = (Group *)m->tangent;
    for (int i = 0, r = m->first; i < count; i++, r++) {
        Instruction op = instruction[i];
        Group *out = tangent + r * groups;
        const Group *ta = tangent + op.a * groups, *tb = tangent + op.b * groups;
        if (!(varies[op.a] | varies[op.b]) || (op.code >= EQ && op.code <= NOT)) {
            if (varies[r]) memset(out, 0, lanes * sizeof(double));
            varies[r] = 0;
            continue;
        }
        varies[r] = 1;
        if (op.code == ADD) {
            for (int g = 0; g < groups; g++) out[g] = ta[g] + tb[g];
        } else if (op.code == MULTIPLY) {
            double a = value[op.b], b = value[op.a];
            for (int g = 0; g < groups; g++) out[g] = a * ta[g] + b * tb[g];
        } else {
            /* A branch that is not taken may hold NaN, and an infinite slope must not reach a
             * lane that does not move. So zeros are skipped. */
            Partials d = differentiate(m, op, value[r]);
            const double *x = (const double *)ta, *y = (const double *)tb;
            if (!varies[op.b]) d.b = 0;
            if (!varies[op.a]) d.a = 0;
            if (d.b == 0 && d.a != 0 && isfinite(d.a))
                for (int g = 0; g < groups; g++) out[g] = d.a * ta[g];
            else if (d.a == 0 && d.b != 0 && isfinite(d.b))
                for (int g = 0; g < groups; g++) out[g] = d.b * tb[g];
            else if (d.a != 0 && d.b != 0 && isfinite(d.a + d.b))
                for (int g = 0; g < groups; g++) out[g] = d.a * ta[g] + d.b * tb[g];
            else
                for (int l = 0; l < lanes; l++)
                    ((double *)out)[l] = (d.a != 0 && x[l] != 0 ? d.a * x[l] : 0)
                                       + (d.b != 0 && y[l] != 0 ? d.b * y[l] : 0);
        }
    }
}

static Machine start_with_unit_tangents(const Program *p, int active)
{
    Machine m = start(p, active);
    for (int i = 0; i < active; i++) m.varies[i] = 1, m.tangent[i * m.lanes + i] = 1;
    return m;
}

/* out[step, output] at the steps that are used. Here and below, out starts as zeros. */
void values(const Program *p, int steps, const char *used, const double *inputs, double *out)
{
    Machine m = start(p, 0);
    for (size_t s = 0; s < steps; s++) {
        if (!used[s]) continue;
        evaluate(&m, inputs + s * p->inputs);
        for (int o = 0; o < p->outputs; o++) out[s * p->outputs + o] = m.value[p->output[o]];
    }
    stop(&m);
}

/* out[step, output, input] for the first `active` inputs. */
void jacobians(const Program *p, int steps, const char *used, const double *inputs, int active,
               double *out)
{
    Machine m = start_with_unit_tangents(p, active);
    for (size_t s = 0; s < steps; s++) {
        if (!used[s]) continue;
        evaluate(&m, inputs + s * p->inputs);
        propagate(&m);
        for (int o = 0; o < p->outputs; o++)
            memcpy(out + (s * p->outputs + o) * active, m.tangent + p->output[o] * m.lanes,
                   active * sizeof(double));
    }
    stop(&m);
}

static inline void add_outer(double *restrict out, int n, double factor, const double *a, const double *b)
{
    if (factor == 0) return;
    for (int i = 0; i < n; i++) {
        if (a[i] == 0) continue;
        double f = factor * a[i];
        if (isfinite(f)) for (int j = 0; j < n; j++) out[i * n + j] += f * b[j];
        else for (int j = 0; j < n; j++) out[i * n + j] += b[j] != 0 ? f * b[j] : 0;
    }
}

/* out[step, input, input] = half the Hessian of weights[step] . outputs, up to a skew part.
 * Given tangents[lane, step, input], it is out[lane, lane], between those and over all steps. */
void half_hessians(const Program *p, int steps, const char *used, const double *inputs, int active,
                   const double *weights, int lanes, const double *tangents, double *out)
{
    Machine m = tangents ? start(p, lanes) : start_with_unit_tangents(p, lanes = active);
    int size = m.first + p->instructions;
    double *bar = malloc(size * sizeof(double));
    for (size_t s = 0; s < steps; s++) {
        if (!used[s]) continue;
        double *h = tangents ? out : out + s * active * active;
        for (int i = 0; tangents && i < active; i++) {
            m.varies[i] = 1;
            for (size_t l = 0; l < lanes; l++)
                m.tangent[i * m.lanes + l] = tangents[(l * steps + s) * active + i];
        }
        evaluate(&m, inputs + s * p->inputs);
        propagate(&m);
        memset(bar, 0, size * sizeof(double));
        for (int o = 0; o < p->outputs; o++) bar[p->output[o]] += weights[s * p->outputs + o];
        for (int r = size - 1; r >= m.first; r--) {
            if (bar[r] == 0 || !m.varies[r]) continue;
            Instruction op = p->instruction[r - m.first];
            if (op.code == ADD) {
                bar[op.a] += bar[r], bar[op.b] += bar[r];
                continue;
            }
            Partials d = differentiate(&m, op, m.value[r]);
            const double *ta = m.tangent + op.a * m.lanes, *tb = m.tangent + op.b * m.lanes;
            if (m.varies[op.a]) {
                if (d.a != 0) bar[op.a] += bar[r] * d.a;
                add_outer(h, lanes, 0.5 * bar[r] * d.aa, ta, ta);
            }
            if (m.varies[op.b]) {
                if (d.b != 0) bar[op.b] += bar[r] * d.b;
                add_outer(h, lanes, 0.5 * bar[r] * d.bb, tb, tb);
                if (m.varies[op.a]) add_outer(h, lanes, bar[r] * d.ab, ta, tb);
            }
        }
    }
    free(bar);
    stop(&m);
}

/* LU in place, with pivots judged against their row's size. Returns 0 if a is singular. */
static int factorise(int n, double *a, int *pivots)
{
    double size[n];
    for (int i = 0; i < n; i++) {
        size[i] = 0;
        for (int j = 0; j < n; j++) size[i] += fabs(a[i * n + j]);
    }
    for (int c = 0; c < n; c++) {
        int best = c;
        for (int i = c + 1; i < n; i++)
            if (fabs(a[i * n + c]) * size[best] > fabs(a[best * n + c]) * size[i]) best = i;
        if (!(fabs(a[best * n + c]) > 1e-15 * size[best])) return 0;
        pivots[c] = best, size[best] = size[c];
        for (int j = 0; j < n; j++) {
            double swap = a[c * n + j];
            a[c * n + j] = a[best * n + j], a[best * n + j] = swap;
        }
        for (int i = c + 1; i < n; i++) {
            double f = a[i * n + c] /= a[c * n + c];
            for (int j = c + 1; j < n; j++) a[i * n + j] -= f * a[c * n + j];
        }
    }
    return 1;
}

static void substitute(int n, const double *lu, const int *pivots, double *x)
{
    for (int i = 0; i < n; i++) {
        double swap = x[i];
        x[i] = x[pivots[i]], x[pivots[i]] = swap;
    }
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) x[i] -= lu[i * n + j] * x[j];
    for (int i = n - 1; i >= 0; i--) {
        for (int j = i + 1; j < n; j++) x[i] -= lu[i * n + j] * x[j];
        x[i] /= lu[i * n + i];
    }
}

/* The recursion y = B y_before + c z, with B, c and the state that equals z for each step. */
typedef struct {
    int steps, k, n;
    const double *carry, *gain;
    const int *solved;
    const char *solves;
} Scheme;

static void carry(const Scheme *s, size_t step, int transposed, const double *from, double *to)
{
    const double *b = s->carry + step * s->k * s->k;
    memset(to, 0, s->k * s->n * sizeof(double));
    for (int i = 0; i < s->k; i++)
        for (int j = 0; j < s->k; j++) {
            double f = transposed ? b[j * s->k + i] : b[i * s->k + j];
            if (f != 0) for (int e = 0; e < s->n; e++) to[i * s->n + e] += f * from[j * s->n + e];
        }
}

static void add_gain(const Scheme *s, const double *c, const double *z, double *y)
{
    for (int i = 0; i < s->k; i++)
        for (int e = 0; e < s->n; e++) y[i * s->n + e] += c[i] * z[e];
}

/* Sets the row's states from z, and returns the residual's squared norm. */
static double residual(Machine *m, const Scheme *s, const double *c, const double *base,
                       const double *z, double *row, double *r)
{
    double norm = 0;
    memcpy(row, base, s->k * s->n * sizeof(double));
    add_gain(s, c, z, row);
    evaluate(m, row);
    for (int e = 0; e < s->n; e++) r[e] = m->value[m->program->output[e]], norm += r[e] * r[e];
    return norm;
}

static double larger(double a, double b) { return a > b ? a : b; }

static double largest(int n, const double *x)
{
    double result = 0;
    for (int e = 0; e < n; e++) result = larger(fabs(x[e]), result);
    return result;
}

/* Newton's method from z, with or without backtracking. Counts factorisations and solves.
 * Each entry is judged by itself, by the rules of newton.py. */
static int newton(Machine *m, const Scheme *s, const double *c, const double *base, double *z,
                  double *row, int backtrack, long *counts)
{
    int n = s->n, pivots[n], stalled[n];
    double r[n], last_r[n], step[n], left[n], trial[n], lu[n * n], magnitude[n], scale[n];
    for (int e = 0; e < n; e++) {
        stalled[e] = 0, magnitude[e] = 1e-4 * fabs(z[e]);
        for (int i = 0; i < s->k; i++) {
            m->varies[i * n + e] = c[i] != 0, m->tangent[(i * n + e) * m->lanes + e] = c[i];
            if (c[i] != 0) magnitude[e] = larger(magnitude[e], fabs(base[i * n + e] / c[i]));
        }
        scale[e] = larger(magnitude[e], fabs(z[e]));
    }
    double norm = residual(m, s, c, base, z, row, r);
    for (int iteration = 0; iteration < 50 && isfinite(norm); iteration++) {
        if (largest(n, r) == 0) return 1;
        propagate(m);
        for (int e = 0; e < n; e++)
            memcpy(lu + e * n, m->tangent + m->program->output[e] * m->lanes, n * sizeof(double));
        if (!factorise(n, lu, pivots)) return 0;
        memcpy(last_r, r, sizeof r);
        substitute(n, lu, pivots, memcpy(step, r, sizeof r));
        counts[0] += 1, counts[1] += 2;

        /* A small step may fail to lower a residual that is round-off already. */
        int is_small = largest(n, step) <= 1e-6 * largest(n, scale);
        for (double length = 1, before = norm;; length /= 2) {
            if (length < 1e-9) return 0;
            for (int e = 0; e < n; e++) trial[e] = z[e] - length * step[e];
            norm = residual(m, s, c, base, trial, row, r);
            if (!backtrack || norm <= (1 - 1e-4 * length) * before || is_small) break;
        }
        for (int e = 0; e < n; e++) z[e] = trial[e], scale[e] = larger(magnitude[e], fabs(z[e]));

        /* The old factors tell what error is left. It is still taken off if it is negligible.
         * After a long step they may belong to another matrix, and only round-off passes. */
        substitute(n, lu, pivots, memcpy(left, r, sizeof r));
        double floor = 1e-9 * largest(n, scale), negligible = 1e-11;
        int done = isfinite(norm);
        for (int e = 0; e < n; e++)
            if (fabs(step[e]) > larger(1e-3 * scale[e], floor)) negligible = 1e-14;
        for (int e = 0; e < n; e++) {
            double size = fabs(left[e]);
            int has_stopped = size >= 0.9 * fabs(step[e]) && fabs(r[e]) >= fabs(last_r[e]);
            stalled[e] = size <= larger(1e-6 * scale[e], floor) && (stalled[e] || has_stopped);
            done &= stalled[e] || size <= negligible * scale[e];
            left[e] = -left[e];
        }
        if (done) {
            add_gain(s, c, left, row);
            return 1;
        }
    }
    return 0;
}

/* Fills in the states from step `from` on. Returns the first step that fails, or their number. */
int forward(const Program *p, const Scheme *s, int from, const double *initial, double *inputs,
            long *counts)
{
    Machine m = start(p, s->n);
    double base[s->k * s->n], z[s->n];
    size_t step;
    for (step = from; step < s->steps; step++) {
        double *row = inputs + step * p->inputs;
        const double *before = step ? row - p->inputs : initial, *c = s->gain + step * s->k;
        carry(s, step, 0, before, base);
        memcpy(row, base, sizeof base);
        int done = !s->solves[step];
        for (int backtrack = 1; backtrack >= 0 && !done; backtrack--) {
            memcpy(z, before + s->solved[step] * s->n, sizeof z);
            done = newton(&m, s, c, base, z, row, backtrack, counts);
        }
        if (!done) break;
    }
    stop(&m);
    return step;
}

/* A = sum of c_i dR/dy_i, or its transpose, from a step's Jacobian with `active` columns. */
static int step_matrix(const Scheme *s, const double *c, const double *jacobian, int active,
                       int transposed, double *a, int *pivots)
{
    int n = s->n;
    memset(a, 0, n * n * sizeof(double));
    for (int i = 0; i < s->k; i++)
        for (int row = 0; row < n && c[i] != 0; row++)
            for (int e = 0; e < n; e++)
                a[transposed ? e * n + row : row * n + e] += c[i] * jacobian[row * active + i * n + e];
    return factorise(n, a, pivots);
}

/* Fills in the states of tangents[direction, step, input], whose other inputs are given.
 * `extra` is NULL, or further sources [direction, step, n]. Returns a singular step, or -1. */
int tangent(const Scheme *s, const double *jacobians, int active, int directions,
            const double *initial, const double *extra, double *tangents)
{
    int n = s->n, pivots[n];
    double lu[n * n], z[n];
    for (size_t step = 0; step < s->steps; step++) {
        const double *jacobian = jacobians + step * n * active, *c = s->gain + step * s->k;
        if (s->solves[step] && !step_matrix(s, c, jacobian, active, 0, lu, pivots)) return step;
        for (size_t d = 0; d < directions; d++) {
            double *row = tangents + (d * s->steps + step) * active;
            carry(s, step, 0, step ? row - active : initial + d * s->k * n, row);
            if (!s->solves[step]) continue;
            for (int e = 0; e < n; e++) {
                z[e] = extra ? -extra[(d * s->steps + step) * n + e] : 0;
                for (int j = 0; j < active; j++)
                    if (row[j] != 0) z[e] -= jacobian[e * active + j] * row[j];
            }
            substitute(n, lu, pivots, z);
            add_gain(s, c, z, row);
        }
    }
    return -1;
}

/* Adds lambda' dR to sums[step, input], which start as the objective's sources, and writes the
 * multipliers [step, n] and what goes to the initial state. Returns a singular step, or -1. */
int adjoint(const Scheme *s, const double *jacobians, int active, double *sums,
            double *multipliers, double *to_initial)
{
    int n = s->n, pivots[n];
    double lu[n * n];
    for (size_t step = s->steps; step-- > 0;) {
        const double *jacobian = jacobians + step * n * active, *c = s->gain + step * s->k;
        double *row = sums + step * active, *z = multipliers + step * n;
        for (int j = 0; j < s->k * n; j++) row[j] += to_initial[j];
        if (s->solves[step]) {
            if (!step_matrix(s, c, jacobian, active, 1, lu, pivots)) return step;
            for (int i = 0; i < s->k; i++)
                for (int e = 0; e < n && c[i] != 0; e++) z[e] -= c[i] * row[i * n + e];
            substitute(n, lu, pivots, z);
            for (int e = 0; e < n; e++)
                for (int j = 0; j < active && z[e] != 0; j++) row[j] += z[e] * jacobian[e * active + j];
        }
        carry(s, step, 1, row, to_initial);
    }
    return -1;
}
