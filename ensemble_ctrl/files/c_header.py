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
from ..systems.runtime.bumpless import NEGLIGIBLE
from ..systems.runtime.limited_controller import LimitedController
from . import c_templates as c

PRECISIONS: dict[str, type[np.floating]] = {"double": np.float64, "float": np.float32}
#: The width of the lines.
COLUMNS = 100
#: A remainder below this is dropped, before it becomes a subnormal number, which is slow.
TINY = 1e-30


@dataclass(frozen=True)
class Header:
    """A controller with its limits, and the precision to run it in."""

    limited: LimitedController
    name: str
    precision: str

    @property
    def controller(self) -> Controller:
        """Its matrices and signals."""
        return self.limited.controller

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
        (known, m, q), variables = controller.C.shape, len(controller.inputs) - controller.width
        terms = controller.acting.sum()
        blocks = self._functions(called)
        clip = c.CLIP.replace("$clipped", c.UNCLIPPED if self.limited.bounds is None else c.CLIPPED)
        helpers = [
            f"\nstatic inline $real ${{id}}_{name}{code.replace('R', '$real')}\n"
            for name, code in c.HELPERS.items()
            if f"${{id}}_{name}(" in "".join([clip, *blocks.values()])
        ]
        timed = controller.dt and controller.dt is not True
        blocks |= {
            "includes": "\n#include <math.h>\n" * bool(called),
            "period": f"#define ${{ID}}_DT {controller.dt!r}\n" * bool(timed),
            "tables": "".join(self._table(*pair) for pair in self._tables().items()),
            "helpers": "".join(helpers) + clip,
        }
        short, bumpless = _identifier(self.name), self.limited.bumpless
        frame = Template(c.FRAME).safe_substitute(blocks) + c.SHORT_NAMES * (short != prefix)
        return Template(frame).substitute(
            short=short,
            SHORT=short.upper(),
            macros=_checksum([len(controller.inputs), m, blocks["period"]]),
            id=prefix,
            ID=prefix.upper(),
            own=f"ensemble_ctrl_{prefix}",
            real=f"{prefix}_real",
            precision=self.precision,
            inputs=len(controller.inputs),
            width=controller.width,
            m=m,
            q=q,
            room=q or 1,
            z="state->z" if q else "0",
            known=known,
            terms=terms,
            moving=terms if controller.varying else 1,
            weight="term[t] * " * controller.varying,
            variables=variables,
            integrators=controller.integrators,
            base=f"offset[{controller.width} + i]" if controller.trim else "0",
            rounding=self._number(float(np.finfo(PRECISIONS[self.precision]).eps)),
            negligible=self._number(NEGLIGIBLE**2),
            tiny=self._number(TINY),
            kept=self._number(1 - bumpless.fade if bumpless else 0),
        )

    def _comment(self, about: Sequence[str]) -> str:
        controller, prefix = self.controller, self.prefix
        when = "once in every sample period" if controller.dt else "as often as you can"
        if controller.dt and controller.dt is not True:
            when += f" of {controller.dt:g}"
        usage = f"Call {prefix}_reset at the start, and {prefix}_step {when}. Apply out at once."
        if self.limited.bumpless:
            usage += (
                f" To switch on a running plant, and in manual mode, call {prefix}_track with the "
                "outputs that are applied."
            )
        paragraphs = [*about, usage, *controller.conventions()]
        lines = [line for text in paragraphs for line in textwrap.wrap(_inert(text), COLUMNS - 3)]
        lines += ["", *(f"in[{k}]: {_quoted(x)}" for k, x in enumerate(controller.inputs))]
        lines += [f"out[{k}]: {_quoted(x)}" for k, x in enumerate(controller.outputs)]
        return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"

    def _tables(self) -> dict[str, ArrayLike]:
        controller, limited = self.controller, self.limited
        trim, scheduling, windup = controller.trim, controller.scheduling, limited.windup
        acting = controller.acting
        tables: dict[str, ArrayLike] = {"d": controller.D[acting]}
        if controller.order:
            own = controller.A - controller.identity, controller.B
            rate, b = (M[acting] if controller.varying else M[None] for M in own)
            tables |= {"c": controller.C[acting], "rate": rate, "b": b}
        if scheduling:
            tables |= {"low": scheduling.low, "high": scheduling.high}
        if trim:
            tables["offsets"] = trim.values.reshape(-1, trim.values.shape[-1])
        if trim and trim.knots:
            tables["knots"] = np.concatenate(trim.knots)
        largest = float(np.finfo(PRECISIONS[self.precision]).max)
        for names, limits in (("least most", limited.bounds), ("fall rise", limited.steps)):
            if limits is not None:
                tables |= zip(names.split(), np.clip(limits, -largest, largest))
        if windup and windup.tracking.any():
            tables["tracking"] = windup.tracking[acting]
        if windup and controller.integrators:
            tables["effect"] = windup.effect[:, acting]
        if limited.bumpless and controller.order:
            tables |= {"weights": limited.bumpless.weights, "sizes": limited.bumpless.sizes}
        return tables

    def _reading(self, called: set[str]) -> list[str]:
        """Return the statements that make e and the terms. Note the library functions called."""
        controller, trim = self.controller, self.controller.trim
        lines = ["const $real term[1] = {1};\n"]
        if controller.scheduling:
            first, formulas = len(controller.scheduling.names), enumerate(controller.formulas)
            trees = [(k, parse(text, first + k)) for k, text in formulas]
            terms = [f"p[{first + k}] = {self._expression(tree, called)};\n" for k, tree in trees]
            acting = ", ".join(controller.scheduling.named(np.flatnonzero(controller.acting)))
            lines = ["".join([c.HOLD, *terms, f"const $real term[$terms] = {{{acting}}};\n"])]
        if trim and trim.knots:
            sizes = ", ".join(map(str, trim.values.shape[:-1]))
            lines.append(f"static const int grid[$variables] = {{{sizes}}};\n{c.INTERPOLATE}")
        elif trim:
            lines.append("const $real *offset = ${own}_offsets[0];\n")
        return [*lines, c.DEVIATIONS if trim else "const $real *e = in;\n"]

    def _functions(self, called: set[str]) -> dict[str, str]:
        """Return the statements of each function, and the state's further fields."""
        controller, windup, reading = self.controller, self.limited.windup, self._reading(called)
        dynamic, tracks = bool(controller.order), bool(self.limited.bumpless)
        slewing = self.limited.steps is not None
        output = c.OUTPUT.replace("$on_states", c.ON_STATES * dynamic)
        step = ["(void)state;\n" * (not tracks), *reading, c.APPLY, c.FADE * tracks, c.LIMIT]
        step += [c.RATE_LIMIT * slewing, c.FEED_BACK * bool(windup and windup.tracking.any())]
        if windup and controller.integrators:
            stop = textwrap.indent(c.STOP, "    ")
            step.append(
                f"for (int level = 0; level < {len(windup.effect)}; ++level) {{\n{stop}}}\n"
            )
        track = [*reading, c.WANTED, c.SOLVE * dynamic, c.KEEP_REMAINDER, c.KEEP_LAST * slewing]
        return {
            "fields": _indented([c.REMAINDER_FIELD * tracks + c.LAST_FIELD * slewing]),
            "resets": _indented([c.REMAINDER_RESET * tracks + c.LAST_RESET * slewing]),
            "apply": _indented([output, c.CHANGE if dynamic else "(void)z;\n(void)change;\n"]),
            "step": _indented([*step, c.ADVANCE * dynamic]),
            "track": c.TRACK_FRAME.replace("$body", _indented(track)) * tracks,
        }

    def _number(self, value: float) -> str:
        with np.errstate(over="ignore"):
            rounded = PRECISIONS[self.precision](value)
        if not np.isfinite(rounded):
            raise ValueError(f'the coefficient {value:g} overflows a float; use precision="double"')
        if self.precision == "double":
            return repr(float(value))
        return np.format_float_scientific(rounded, trim="0") + "f"

    def _table(self, name: str, table: ArrayLike) -> str:
        def braced(part: np.ndarray) -> str:
            if part.ndim > 1:
                return "{\n" + textwrap.indent(",\n".join(map(braced, part)), "    ") + "\n}"
            row = "{" + ", ".join(map(self._number, part.tolist())) + "}"
            return textwrap.fill(row, COLUMNS - 16, subsequent_indent=" ", break_on_hyphens=False)

        shape = "".join(f"[{length}]" for length in np.shape(table))
        return f"static const $real ${{own}}_{name}{shape} = {braced(np.asarray(table))};\n"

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


def _indented(paragraphs: Sequence[str]) -> str:
    return textwrap.indent("\n".join(filter(None, paragraphs)), "    ")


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
