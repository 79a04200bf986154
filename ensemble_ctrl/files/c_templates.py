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
$fields} ${id}_state;

static inline void ${id}_reset(${id}_state *state)
{
    for (int i = 0; i < $room; ++i)
        state->z[i] = state->carry[i] = 0;
$resets}

$tables$helpers
/* The outputs u, less any operating point, and the change of the states. rate is A - I, which
 * keeps the digits of slow poles. */
static inline void ${own}_apply(
    const $real term[], const $real z[], const $real e[], $real u[], $real change[])
{
$apply}

static inline void ${id}_step(${id}_state *state, const $real in[], $real out[])
{
$step}
$track"""
TRACK_FRAME = """
/* Set the states so that the next step on the same in returns u, or the nearest within limits. */
static inline void ${id}_track(${id}_state *state, const $real in[], const $real u[])
{
$body}
"""
#: Further fields of the state, and how they are reset.
REMAINDER_FIELD = "$real remainder[$m]; /* what ${id}_track could not put into z; it fades */\n"
REMAINDER_RESET = "for (int i = 0; i < $m; ++i)\n    state->remainder[i] = 0;\n"
LAST_FIELD = "$real last[$m], last_carry[$m]; /* the last outputs */\nint running;\n"
LAST_RESET = """\
for (int i = 0; i < $m; ++i)
    state->last[i] = state->last_carry[i] = 0;
state->running = 0;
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
#define ${short}_track ${id}_track
#else
#undef ${short}_step
#undef ${short}_track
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

CLIP = "\nstatic inline $real ${own}_clip($real u, int i)\n{\n    $clipped\n}\n"
CLIPPED = "return ${id}_fmin(${id}_fmax(u, ${own}_least[i]), ${own}_most[i]);"
UNCLIPPED = "(void)i;\n    return u;"

HOLD = """\
$real p[$variables + $known]; /* the scheduling variables, and then the terms of the basis */
for (int i = 0; i < $variables; ++i)
    p[i] = ${id}_fmin(${id}_fmax(in[$width + i], ${own}_low[i]), ${own}_high[i]);
"""
INTERPOLATE = """\
$real offset[$width + $m] = {0};
for (long corner = 0; corner < 1L << $variables; ++corner) {
    $real weight = 1;
    int row = 0, first = 0;
    for (int i = 0; i < $variables; first += grid[i++]) {
        const $real *knot = ${own}_knots + first;
        int cell = 0, upper = (int)(corner >> i & 1);
        while (cell + 2 < grid[i] && p[i] > knot[cell + 1])
            ++cell;
        $real span = knot[cell + 1] - knot[cell];
        $real part = span > 0 ? (p[i] - knot[cell]) / span : 0 * p[i]; /* keeps a NaN */
        weight *= upper ? part : 1 - part;
        row = row * grid[i] + cell + upper;
    }
    for (int j = 0; j < $width + $m; ++j)
        offset[j] += weight * ${own}_offsets[row][j];
}
"""
DEVIATIONS = """\
$real e[$width];
for (int j = 0; j < $width; ++j)
    e[j] = in[j] - offset[j];
"""
OUTPUT = """\
for (int i = 0; i < $m; ++i) {
    u[i] = 0;
    for (int t = 0; t < $terms; ++t) {
        $real sum = 0;
        for (int j = 0; j < $width; ++j)
            sum += ${own}_d[t][i][j] * e[j];
$on_states        u[i] += term[t] * sum;
    }
}
"""
ON_STATES = """\
        for (int j = 0; j < $q; ++j)
            sum += ${own}_c[t][i][j] * z[j];
"""
CHANGE = """\
for (int i = 0; i < $q; ++i) {
    change[i] = 0;
    for (int t = 0; t < $moving; ++t) {
        $real sum = 0;
        for (int j = 0; j < $q; ++j)
            sum += ${own}_rate[t][i][j] * z[j];
        for (int j = 0; j < $width; ++j)
            sum += ${own}_b[t][i][j] * e[j];
        change[i] += ${weight}sum;
    }
}
"""
APPLY = """\
$real u[$m], change[$room];
${own}_apply(term, $z, e, u, change);
for (int i = 0; i < $m; ++i)
    u[i] += $base;
"""
FADE = """\
for (int i = 0; i < $m; ++i) {
    u[i] += state->remainder[i];
    state->remainder[i] *= ${id}_fabs(state->remainder[i]) < $tiny ? 0 : $kept;
}
"""
LIMIT = """\
for (int i = 0; i < $m; ++i)
    out[i] = ${own}_clip(u[i], i);
"""
RATE_LIMIT = """\
for (int i = 0; i < $m; ++i) {
    $real from = state->running ? state->last[i] : ${own}_clip($base, i), move = out[i] - from;
    $real fall = ${own}_fall[i] + state->last_carry[i];
    $real rise = ${own}_rise[i] + state->last_carry[i];
    state->last_carry[i] = 0;
    if (!(move >= fall && move <= rise)) {
        move = ${id}_fmin(${id}_fmax(move, fall), rise);
        out[i] = from + move;
        state->last_carry[i] = move - (out[i] - from);
    }
    state->last[i] = out[i];
}
state->running = 1;
"""
FEED_BACK = """\
/* Anti-windup: feed back what the limits cut off. */
for (int i = 0; i < $q; ++i)
    for (int t = 0; t < $terms; ++t)
        for (int j = 0; j < $m; ++j)
            change[i] += term[t] * ${own}_tracking[t][i][j] * (out[j] - u[j]);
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
            gain[i][j] += term[t] * ${own}_effect[level][t][i][j];
        push += gain[i][j] * change[j];
        unit[j] = ${id}_fmax(unit[j], ${id}_fabs(gain[i][j]));
    }
    past[i] = (u[i] > out[i] && push > 0) || (u[i] < out[i] && push < 0);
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
WANTED = """\
$real wanted[$m], out[$m], change[$room];
for (int i = 0; i < $m; ++i)
    wanted[i] = ${own}_clip(u[i], i) - $base;
${id}_reset(state);
"""
SOLVE = """\
/* A column has the outputs and the change of the states that some states give, and then those
 * states. The last has the mismatch. Gram-Schmidt with pivoting removes that first from the
 * outputs, and then as far as it can from the change. */
static const $real none[$width] = {0};
$real column[$q + 1][$m + 2 * $q] = {{0}};
int used[$q + 1] = {0};
for (int j = 0; j <= $q; ++j) {
    if (j < $q)
        column[j][$m + $q + j] = ${own}_sizes[j];
    ${own}_apply(term, column[j] + $m + $q, j < $q ? none : e, column[j], column[j] + $m);
    for (int i = 0; i < $m + $q; ++i)
        column[j][i] = ${own}_weights[i] * (column[j][i] - (j == $q && i < $m ? wanted[i] : 0));
}
for (int first = 0, end = $m; first < $m + $q;) {
    $real longest = $negligible;
    int pivot = -1;
    for (int j = 0; j < $q; ++j) {
        $real length = 0;
        for (int i = first; i < end; ++i)
            length += column[j][i] * column[j][i];
        if (!used[j] && length > longest) {
            longest = length;
            pivot = j;
        }
    }
    if (pivot < 0) {
        first = end;
        end = $m + $q;
        continue;
    }
    used[pivot] = 1;
    for (int j = 0; j <= $q; ++j) {
        $real along = 0;
        for (int i = first; i < end; ++i)
            along += column[pivot][i] * column[j][i];
        for (int i = 0; i < $m + 2 * $q && !used[j]; ++i)
            column[j][i] -= along / longest * column[pivot][i];
    }
}
for (int i = 0; i < $q; ++i)
    state->z[i] = column[$q][$m + $q + i];
"""
KEEP_REMAINDER = """\
${own}_apply(term, state->z, e, out, change);
for (int i = 0; i < $m; ++i)
    state->remainder[i] = wanted[i] - out[i];
"""
KEEP_LAST = """\
for (int i = 0; i < $m; ++i)
    state->last[i] = ${own}_clip(u[i], i);
state->running = 1;
"""
