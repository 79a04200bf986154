"""A sampled or static controller as one C99 header."""

import json
import re
import textwrap
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from string import Template

import numpy as np
from numpy.typing import ArrayLike

from ..problem.schedules.formula import OPERATORS, Tree, parse, whole_exponent
from ..systems.controller import Controller
from . import c_templates as c
from .anti_windup import AntiWindup

PRECISIONS: dict[str, type[np.floating]] = {"double": np.float64, "float": np.float32}
#: The width of the lines.
COLUMNS = 100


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
        return _identifier(re.sub(r"[^\0-\x7f]", lambda found: f"u{ord(found[0]):04x}", self.name))

    def text(self, about: Sequence[str]) -> str:
        """Return the header. ``about`` tells people where the controller is from."""
        code = self._code()
        # The guard depends on the content, so that no controller can hide another of its name.
        guard = f"ENSEMBLE_CTRL_{_checksum([self.name, code])}_{self.prefix}_H"
        return f"{self._comment(about)}#ifndef {guard}\n#define {guard}\n\n{code}\n#endif\n"

    def _code(self) -> str:
        controller, prefix, called = self.controller, self.prefix, set[str]()
        (terms, m, q), variables = controller.C.shape, len(controller.inputs) - controller.width
        body = self._body(called)
        helpers = [
            f"\nstatic inline $real ${{id}}_{name}{code.replace('R', '$real')}\n"
            for name, code in c.HELPERS.items()
            if f"${{id}}_{name}(" in body
        ]
        timed = controller.dt and controller.dt is not True
        blocks = {
            "includes": "\n#include <math.h>\n" * bool(called),
            "period": f"#define ${{ID}}_DT {controller.dt!r}\n" * bool(timed),
            "helpers": "".join(helpers),
            "body": textwrap.indent(body, "    "),
        }
        short = _identifier(self.name)
        frame = Template(c.FRAME).safe_substitute(blocks) + c.SHORT_NAMES * (short != prefix)
        return Template(frame).substitute(
            short=short,
            SHORT=short.upper(),
            macros=_checksum([len(controller.inputs), m, blocks["period"]]),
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
            steps.append(c.HOLD)
        trees = [parse(text, len(controller.inputs)) for text in controller.formulas or ["1.0"]]
        terms = "".join(f"    {self._expression(tree, called)},\n" for tree in trees)
        steps.append(f"const $real term[$terms] = {{\n{terms}}};\n")
        if trim and trim.knots:
            rows = trim.values.reshape(-1, trim.values.shape[-1])
            tables |= {"knots": np.concatenate(trim.knots), "offsets": rows}
            sizes = ", ".join(map(str, trim.values.shape[:-1]))
            steps.append(f"static const int grid[$variables] = {{{sizes}}};\n{c.INTERPOLATE}")
        elif trim:
            tables["offset"] = trim.values
        steps.append(c.OUTPUT.replace("$on_states", c.ON_STATES * bool(q)))
        if q:
            tables |= {"c": controller.C, "rate": controller.A - np.eye(q), "b": controller.B}
            steps.append(c.CHANGE)
        if self.bounds is None:
            steps.append("for (int i = 0; i < $m; ++i)\n    out[i] = u[i];\n")
        else:
            largest = float(np.finfo(PRECISIONS[self.precision]).max)
            tables |= zip(("least", "most"), np.clip(self.bounds, -largest, largest))
            steps.append(c.LIMIT)
        if windup and windup.tracking.any():
            tables["tracking"] = windup.tracking
            steps.append(c.TRACK)
        if windup and controller.integrators:
            tables["effect"] = controller.C @ windup.settled[:, None]
            rounding = self._number(float(np.finfo(PRECISIONS[self.precision]).eps))
            stop = textwrap.indent(c.STOP.replace("$rounding", rounding), "    ")
            steps.append(
                f"for (int level = 0; level < {len(windup.settled)}; ++level) {{\n{stop}}}\n"
            )
        constants = "".join(self._table(name, np.asarray(M)) for name, M in tables.items())
        return Template("\n".join([constants, *steps, *[c.ADVANCE] * bool(q)])).safe_substitute(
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
        name = tree[0]
        operands = [self._expression(operand, called) for operand in tree[1]]
        if name in OPERATORS:
            return f"({f' {name} '.join(operands)})"
        if (exponent := whole_exponent(*tree)) is not None:
            name, operands[1] = "power", str(exponent)
        if name in c.HELPERS:
            return f"${{id}}_{name}({', '.join(operands)})"
        called.add(name)
        return f"{name}{'f' * (self.precision == 'float')}({', '.join(operands)})"


def _identifier(name: str) -> str:
    word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    return word if word[:1].isalpha() else f"controller_{word}".rstrip("_")


def _checksum(parts: list[object]) -> str:
    return f"{zlib.crc32(json.dumps(parts).encode()):08X}"


def _quoted(name: str) -> str:
    return f'"{_inert(name)}"'


def _inert(text: str) -> str:
    """Escape text as in JSON, and also what would end or nest a comment, or form a trigraph."""
    risky = r"\*(?=/)|(?<=/)\*|\?(?=\?)"
    return re.sub(risky, lambda found: f"\\u{ord(found[0]):04x}", json.dumps(text)[1:-1])
