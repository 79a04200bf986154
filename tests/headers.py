"""Compile an exported header, and run it from Python."""

import ctypes
import re
import shutil
import subprocess

import numpy as np
import pytest

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler named cc")

STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-Wconversion", "-pedantic", "-Werror", "-O1"]
WRAPPER = """
#include "c.h"
#include "c.h"
static NAME_state state;
void reset(void) { NAME_reset(&state); }
void run(int steps, const NAME_real *in, NAME_real *out)
{
    for (int k = 0; k < steps; ++k)
        NAME_step(&state, in + k * CAPS_INPUTS, out + k * CAPS_OUTPUTS);
}
"""
TRACK = "void track(const NAME_real *in, const NAME_real *u) { NAME_track(&state, in, u); }\n"


class Compiled:
    """A design's header. Signals have a column for each step."""

    def __init__(self, folder, design, **options):
        design.export(folder / "c.h", **options)
        self.text = text = (folder / "c.h").read_text("ascii")
        kind, name = re.search(r"^typedef (\w+) (\w+)_real;", text, re.MULTILINE).groups()
        self.m, self.real = int(re.search(r"_OUTPUTS (\d+)", text)[1]), np.dtype(kind[0])
        source = WRAPPER + TRACK * (f"void {name}_track" in text)
        (folder / "c.c").write_text(source.replace("NAME", name).replace("CAPS", name.upper()))
        link = ["-shared", "-fPIC", "-o", "c.so", *["-lm"] * ("#include" in text)]
        subprocess.run([*STRICT, "c.c", *link], cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "c.so"))

    def __call__(self, inputs, reset=True):
        inputs = np.ascontiguousarray(np.atleast_2d(inputs).T, self.real)
        outputs = np.zeros((len(inputs), self.m), self.real)
        if reset:
            self.library.reset()
        self.library.run(len(inputs), inputs.ctypes, outputs.ctypes)
        return outputs.T

    def track(self, inputs, outputs):
        self.library.track(*(np.array(x, self.real).ctypes for x in (inputs, outputs)))

    def from_manual(self, inputs, outputs, steps):
        """Track once, and then step on the same inputs."""
        self.track(inputs, outputs)
        return self(np.outer(inputs, np.ones(steps)), reset=False)

    def with_manual(self, signals):
        """Step on the inputs of ``controller(manual=True)``."""
        self.library.reset()
        found = []
        for inputs, manual, outputs in (np.split(x, [-self.m - 1, -self.m]) for x in signals.T):
            if manual[0]:
                self.track(inputs, outputs)
            found.append(self(inputs[:, None], reset=False))
        return np.hstack(found)
