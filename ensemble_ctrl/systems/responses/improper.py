"""Loops under an improper controller, such as a PID without a filter.

With k the controller's excess of zeros, the loop ``G C`` is also that of the plant
``G (s / a + 1)^k`` under the proper controller ``C / (s / a + 1)^k``. Its sensitivities and its
responses to set points are the same, and it has only further poles at -a.
"""

from collections.abc import Sequence
from dataclasses import replace

import control as ct
import numpy as np

from ...numerics.spectrum import ROUNDING
from ...problem.response import PlantResponse
from .measured import Measured
from .reading import as_response


def excess_degree(controller: object) -> int:
    """Return the most zeros by which an entry of a continuous transfer function is improper."""
    if not isinstance(controller, ct.TransferFunction) or controller.dt:
        return 0
    pairs = zip(controller.num_array.flat, controller.den_array.flat)
    return max(0, *(len(num) - len(den) for num, den in pairs))


def proper_pair(
    plants: Sequence[object], controller: ct.TransferFunction
) -> tuple[list[PlantResponse], ct.TransferFunction]:
    """Return those plants and that controller, or raise if a loop is not proper."""
    k = excess_degree(controller)
    zeros = np.concatenate(list(map(np.roots, controller.num_array.flat)))
    a, members = float(np.abs(zeros).max()) or 1.0, list[PlantResponse]()
    for index, plant in enumerate(plants):
        if isinstance(member := as_response(plant, f"member {index}"), Measured):
            lead = (1j * member.omega[:, None, None] / a + 1) ** k
            members.append(replace(member, data=member.data * lead))
            continue
        system = member.system
        for _ in range(k):
            if system.D.any():
                raise ValueError(
                    f"controller is improper, and so is its loop with member {index}; give the "
                    "derivative a filter"
                )
            direct, terms = system.C @ system.B, np.abs(system.C) @ np.abs(system.B)
            direct = np.where(np.abs(direct) > ROUNDING * terms, direct, 0)
            system = replace(system, C=system.C + system.C @ system.A / a, D=direct / a)
        members.append(replace(member, system=system))
    lag = np.poly([-a] * k) / a**k
    denominators = [[np.polymul(den, lag) for den in row] for row in controller.den_list]
    names = {"inputs": controller.input_labels, "outputs": controller.output_labels}
    return members, ct.tf(controller.num_list, denominators, controller.dt, **names)
