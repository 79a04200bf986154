"""A sampled or static controller as one C99 header."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from string import Template

import numpy as np
from numpy.typing import ArrayLike

from ..problem.formula import OPERATORS, Tree, parse
from .anti_windup import AntiWindup
from .controller import Controller

PRECISIONS: dict[str, type[np.floating]] = {"double": np.float64, "float": np.float32}
#: The width of the lines.
COLUMNS = 100

FRAME = """\
#ifndef ENSEMBLE_CTRL_${id}_H
#define ENSEMBLE_CTRL_${id}_H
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

#endif
"""
#: Functions that need no mathematics library. A NaN stays one.
HELPERS = {
    "fmin": "(R a, R b) { return a > b ? b : a; }",
    "fmax": "(R a, R b) { return a < b ? b : a; }",
    "fabs": "(R a) { return a < 0 ? -a : a; }",
    "power": "(R a, int k)\n{\n    R product = 1;\n    for (int i = 0; i < k || i < -k; ++i)\n"
    "        product *= a;\n    return k < 0 ? 1 / product : product;\n}",
}
#: The largest whole exponent that is multiplied out.
WHOLE_POWER = 32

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
        $real part = span > 0 ? (p[i] - knot[cell]) / span : 0;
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
/* Anti-windup: an integrator stops while it would drive an output further past its limit. */
for (int j = 0; j < $integrators; ++j)
    for (int i = 0; i < $m; ++i) {
        $real push = 0;
        for (int t = 0; t < $terms; ++t)
            push += term[t] * effect[t][i][j] * change[j];
        if ((u[i] > most[i] && push > 0) || (u[i] < least[i] && push < 0))
            change[j] = 0;
    }
"""
ADVANCE = """\
for (int i = 0; i < $q; ++i) {
    $real step = change[i] + state->carry[i], next = state->z[i] + step;
    state->carry[i] = step - (next - state->z[i]);
    state->z[i] = next;
}
"""


@dataclass(frozen=True)
class Header:
    """A controller, the precision to run it in, and any bounds on its outputs: low above high."""

    controller: Controller
    name: str
    precision: str
    bounds: np.ndarray | None = None
    windup: AntiWindup | None = None

    @property
    def prefix(self) -> str:
        """The start of every name that the header declares."""
        word = re.sub(r"[^A-Za-z0-9]+", "_", self.name).strip("_")
        return word if word[:1].isalpha() else f"controller_{word}".rstrip("_")

    def text(self, about: Sequence[str]) -> str:
        """Return the header. ``about`` tells people where the controller is from."""
        controller, prefix, called = self.controller, self.prefix, set[str]()
        (terms, m, q), variables = controller.C.shape, len(controller.inputs) - controller.width
        body = self._body(called)
        helpers = [
            f"\nstatic inline $real ${{id}}_{name}{code.replace('R', '$real')}\n"
            for name, code in HELPERS.items()
            if f"${{id}}_{name}(" in body
        ]
        timed = controller.dt and controller.dt is not True
        blocks = {
            "includes": "\n#include <math.h>\n" * bool(called),
            "period": f"#define ${{ID}}_DT {controller.dt!r}\n" * bool(timed),
            "helpers": "".join(helpers),
            "body": textwrap.indent(body, "    "),
        }
        return self._comment(about) + Template(Template(FRAME).safe_substitute(blocks)).substitute(
            id=prefix,
            ID=prefix.upper(),
            real=f"{prefix}_real",
            precision=self.precision,
            inputs=len(controller.inputs),
            width=controller.width,
            m=m,
            q=q,
            room=q or 1,
            terms=terms,
            variables=variables,
            integrators=controller.integrators,
        )

    def _comment(self, about: Sequence[str]) -> str:
        controller, prefix = self.controller, self.prefix
        when = "once in every sample period" if controller.dt else "as often as you can"
        if controller.dt and controller.dt is not True:
            when += f" of {controller.dt:g}"
        usage = f"Call {prefix}_reset at the start, and {prefix}_step {when}. Apply out at once."
        paragraphs = [*about, usage, *controller.conventions()]
        lines = [line for text in paragraphs for line in textwrap.wrap(_inert(text), COLUMNS - 3)]
        lines += ["", *(f"in[{k}]: {_quoted(x)}" for k, x in enumerate(controller.inputs))]
        lines += [f"out[{k}]: {_quoted(x)}" for k, x in enumerate(controller.outputs)]
        return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"

    def _body(self, called: set[str]) -> str:
        """Return the step function's statements, and note the library functions ``called``."""
        controller, windup = self.controller, self.windup
        trim, scheduling, q = controller.trim, controller.scheduling, len(controller.A)
        tables: dict[str, ArrayLike] = {"d": controller.D}
        steps = ["(void)state;\n"] * (not q)
        if scheduling:
            tables |= {"low": scheduling.low, "high": scheduling.high}
            steps.append(HOLD)
        trees = [parse(text, len(controller.inputs)) for text in controller.formulas or ["1.0"]]
        terms = "".join(f"    {self._expression(tree, called)},\n" for tree in trees)
        steps.append(f"const $real term[$terms] = {{\n{terms}}};\n")
        if trim and trim.knots:
            rows = trim.values.reshape(-1, trim.values.shape[-1])
            tables |= {"knots": np.concatenate(trim.knots), "offsets": rows}
            sizes = ", ".join(map(str, trim.values.shape[:-1]))
            steps.append(f"static const int grid[$variables] = {{{sizes}}};\n{INTERPOLATE}")
        elif trim:
            tables["offset"] = trim.values
        steps.append(OUTPUT.replace("$on_states", ON_STATES * bool(q)))
        if q:
            tables |= {"c": controller.C, "rate": controller.A - np.eye(q), "b": controller.B}
            steps.append(CHANGE)
        if self.bounds is None:
            steps.append("for (int i = 0; i < $m; ++i)\n    out[i] = u[i];\n")
        else:
            largest = float(np.finfo(PRECISIONS[self.precision]).max)
            tables |= zip(("least", "most"), np.clip(self.bounds, -largest, largest))
            steps.append(LIMIT)
        if windup and windup.tracking.any():
            tables["tracking"] = windup.tracking
            steps.append(TRACK)
        if windup and controller.integrators:
            tables["effect"] = controller.C @ windup.settled
            steps.append(STOP)
        constants = "".join(self._table(name, np.asarray(M)) for name, M in tables.items())
        return Template("\n".join([constants, *steps, *[ADVANCE] * bool(q)])).safe_substitute(
            e="(in[j] - offset[j])" if trim else "in[j]", base="offset[$width + i]" if trim else "0"
        )

    def _number(self, value: float) -> str:
        with np.errstate(over="ignore"):
            rounded = PRECISIONS[self.precision](value)
        if not np.isfinite(rounded):
            raise ValueError(f'the coefficient {value:g} overflows a float; use precision="double"')
        if self.precision == "double":
            return repr(float(value))
        return np.format_float_scientific(rounded, trim="0") + "f"

    def _table(self, name: str, values: np.ndarray) -> str:
        def braced(part: np.ndarray) -> str:
            if part.ndim > 1:
                return "{\n" + textwrap.indent(",\n".join(map(braced, part)), "    ") + "\n}"
            row = "{" + ", ".join(map(self._number, part.tolist())) + "}"
            return textwrap.fill(row, COLUMNS - 16, subsequent_indent=" ", break_on_hyphens=False)

        shape = "".join(f"[{length}]" for length in values.shape)
        return f"static const $real {name}{shape} = {braced(values)};\n"

    def _expression(self, tree: Tree, called: set[str]) -> str:
        if not isinstance(tree, tuple):
            return f"p[{tree}]" if isinstance(tree, int) else self._number(tree)
        name, (*_, last) = tree
        operands = [self._expression(operand, called) for operand in tree[1]]
        if name in OPERATORS:
            return f"({f' {name} '.join(operands)})"
        if name == "pow" and isinstance(last, float) and last % 1 == 0 and abs(last) <= WHOLE_POWER:
            name, operands[1] = "power", str(int(last))
        if name in HELPERS:
            return f"${{id}}_{name}({', '.join(operands)})"
        called.add(name)
        return f"{name}{'f' * (self.precision == 'float')}({', '.join(operands)})"


def _quoted(name: str) -> str:
    return f'"{_inert(name)}"'


def _inert(text: str) -> str:
    """Escape text as in JSON, and also what would end or nest a comment, or form a trigraph."""
    risky = r"\*(?=/)|(?<=/)\*|\?(?=\?)"
    return re.sub(risky, lambda found: f"\\u{ord(found[0]):04x}", json.dumps(text)[1:-1])
