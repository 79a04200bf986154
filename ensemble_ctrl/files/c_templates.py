"""The C text of a header. `c_header` picks the parts, and fills in each ``$name``."""

FRAME = """\
#if defined(ENSEMBLE_CTRL_${id}_NAMES) || \\
    (defined(${ID}_INPUTS) && ENSEMBLE_CTRL_${ID}_MACROS != 0x$macros)
#error "Another controller has the names ${id}_... or ${ID}_...; export one with another name."
#endif
#define ENSEMBLE_CTRL_${id}_NAMES
#define ENSEMBLE_CTRL_${ID}_MACROS 0x$macros
$includes
typedef $precision $real;

#define ${ID}_INPUTS $inputs
#define ${ID}_OUTPUTS $m
$period
typedef struct {
    $real z[$room];
    $real carry[$room]; /* what rounding has cut off z, so that small steps still add up */
} ${id}_state;

static inline void ${id}_reset(${id}_state *state)
{
    for (int i = 0; i < $room; ++i)
        state->z[i] = state->carry[i] = 0;
}
$helpers
static inline void ${id}_step(${id}_state *state, const $real in[], $real out[])
{
$body}
"""
#: For a name with characters beyond ASCII: programs may also use the names that leave them out.
SHORT_NAMES = """
/* Shorter names. If they would fit two controllers, a program that steps by them does not build. */
#ifndef ${SHORT}_INPUTS
#define ${SHORT}_INPUTS ${ID}_INPUTS
#define ${SHORT}_OUTPUTS ${ID}_OUTPUTS
#define ${SHORT}_DT ${ID}_DT
#define ${short}_real ${id}_real
#define ${short}_state ${id}_state
#define ${short}_reset ${id}_reset
#define ${short}_step ${id}_step
#else
#undef ${short}_step
#endif
"""
#: Functions that need no mathematics library. Unlike the library's, they keep any NaN.
HELPERS = {
    "fmin": "(R a, R b) { return a <= b ? a : a > b ? b : a + b; }",
    "fmax": "(R a, R b) { return a >= b ? a : a < b ? b : a + b; }",
    "fabs": "(R a) { return a < 0 ? -a : a; }",
    "power": "(R a, int k)\n{\n    R product = 1;\n    for (int i = 0; i < k || i < -k; ++i)\n"
    "        product *= a;\n    return k < 0 ? 1 / product : product;\n}",
}

HOLD = """\
$real p[$variables];
for (int i = 0; i < $variables; ++i)
    p[i] = ${id}_fmin(${id}_fmax(in[$width + i], low[i]), high[i]);
"""
INTERPOLATE = """\
$real offset[$width + $m] = {0};
for (long corner = 0; corner < 1L << $variables; ++corner) {
    $real weight = 1;
    int row = 0, first = 0;
    for (int i = 0; i < $variables; first += grid[i++]) {
        const $real *knot = knots + first;
        int cell = 0, upper = (int)(corner >> i & 1);
        while (cell + 2 < grid[i] && p[i] > knot[cell + 1])
            ++cell;
        $real span = knot[cell + 1] - knot[cell];
        $real part = span > 0 ? (p[i] - knot[cell]) / span : 0 * p[i]; /* keeps a NaN */
        weight *= upper ? part : 1 - part;
        row = row * grid[i] + cell + upper;
    }
    for (int j = 0; j < $width + $m; ++j)
        offset[j] += weight * offsets[row][j];
}
"""
OUTPUT = """\
$real u[$m];
for (int i = 0; i < $m; ++i) {
    u[i] = $base;
    for (int t = 0; t < $terms; ++t) {
        $real sum = 0;
        for (int j = 0; j < $width; ++j)
            sum += d[t][i][j] * $e;
$on_states        u[i] += term[t] * sum;
    }
}
"""
ON_STATES = """\
        for (int j = 0; j < $q; ++j)
            sum += c[t][i][j] * state->z[j];
"""
CHANGE = """\
/* rate is A - I, which keeps the digits of slow poles. */
$real change[$q];
for (int i = 0; i < $q; ++i) {
    change[i] = 0;
    for (int j = 0; j < $q; ++j)
        change[i] += rate[i][j] * state->z[j];
    for (int j = 0; j < $width; ++j)
        change[i] += b[i][j] * $e;
}
"""
LIMIT = """\
for (int i = 0; i < $m; ++i)
    out[i] = ${id}_fmin(${id}_fmax(u[i], least[i]), most[i]);
"""
TRACK = """\
/* Anti-windup: feed back what the limits cut off. */
for (int i = 0; i < $q; ++i)
    for (int j = 0; j < $m; ++j)
        change[i] += tracking[i][j] * (out[j] - u[j]);
"""
STOP = """\
/* Anti-windup: the integrators stop driving outputs further past their limits, but move the other
 * outputs as they would have. Gram-Schmidt takes those others first, and so leaves the directions
 * that they do not feel. */
$real gain[$m][$integrators] = {{0}}, unit[$integrators] = {0}, basis[$integrators][$integrators];
int past[$m], rank = 0;
for (int i = 0; i < $m; ++i) {
    $real push = 0;
    for (int j = 0; j < $integrators; ++j) {
        for (int t = 0; t < $terms; ++t)
            gain[i][j] += term[t] * effect[level][t][i][j];
        push += gain[i][j] * change[j];
        unit[j] = ${id}_fmax(unit[j], ${id}_fabs(gain[i][j]));
    }
    past[i] = (u[i] > most[i] && push > 0) || (u[i] < least[i] && push < 0);
}
for (int turn = 0; turn < 2 * $m && rank < $integrators; ++turn) {
    int i = turn % $m;
    $real *row = basis[rank], whole = 0, rest = 0, push = 0;
    if (past[i] != turn / $m)
        continue;
    for (int j = 0; j < $integrators; ++j) {
        row[j] = unit[j] > 0 ? gain[i][j] / unit[j] : 0;
        whole += row[j] * row[j];
        push += gain[i][j] * change[j];
    }
    for (int k = 0; k < rank; ++k) {
        $real along = 0, length = 0;
        for (int j = 0; j < $integrators; ++j) {
            along += basis[k][j] * row[j];
            length += basis[k][j] * basis[k][j];
        }
        for (int j = 0; j < $integrators; ++j)
            row[j] -= along / length * basis[k][j];
    }
    for (int j = 0; j < $integrators; ++j)
        rest += row[j] * row[j];
    if (!(rest > $rounding * whole))
        continue;
    for (int j = 0; j < $integrators && past[i]; ++j)
        change[j] -= unit[j] > 0 ? push / rest * row[j] / unit[j] : 0;
    ++rank;
}
"""
ADVANCE = """\
for (int i = 0; i < $q; ++i) {
    $real step = change[i] + state->carry[i], next = state->z[i] + step;
    state->carry[i] = step - (next - state->z[i]);
    state->z[i] = next;
}
"""
