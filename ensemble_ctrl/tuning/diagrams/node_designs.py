"""A start for scheduled blocks: tune at each node by itself, and interpolate.

That is classical gain scheduling (Rugh and Shamma, 2000). Each design goes on from that of the
nearest node, so that neighbours have the same states and signs.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...systems.fixed_block import FixedBlock
from .specification import Specification

Blocks = Mapping[str, FixedBlock]
#: A node stands for about this part of the members that are nearer to it than to any other.
NEARBY = 0.25


def through_nodes(
    specification: Specification, tuned: Callable[[Specification, Blocks], Blocks]
) -> Blocks:
    """Return blocks whose scheduled parameters have the nodes as a first axis.

    ``tuned`` takes a specification without schedules, and any blocks to go on from.
    """
    schedules = [block._nodes for block in specification.tunable if block._varying and block._nodes]
    if not schedules:
        return {}
    p = np.hstack([each.points for each in schedules])
    p = (p - p.mean(axis=0)) / np.where(np.ptp(p, axis=0) > 0, np.ptp(p, axis=0), 1)
    nodes = np.unique(np.concatenate([each.members for each in schedules]))
    blocks, found = [block._unscheduled() for block in specification.tunable], dict[int, Blocks]()
    for node in sorted(nodes.tolist(), key=lambda node: np.linalg.norm(p[node])):
        distances = np.linalg.norm(p - p[node], axis=1)
        near = distances <= np.quantile(distances, NEARBY / len(nodes), method="lower")
        near[np.where(specification.chosen, distances, np.inf).argmin(axis=1)] = True
        earlier = found[min(found, key=distances.__getitem__)] if found else {}
        found[node] = tuned(specification.retuning(blocks).take(np.flatnonzero(near)), earlier)
        if len(found) == 1:
            first = found[node]
            blocks = [each._unscheduled(first[each.name]) for each in specification.tunable]

    def joined(name: str, key: str, members: np.ndarray) -> np.ndarray:
        return np.array([found[node][name].parameters[key] for node in members])

    result = dict(first)
    for block in (block for block in specification.tunable if block._nodes):
        assert block._nodes
        values = {key: joined(block.name, key, block._nodes.members) for key in block._varying}
        result[block.name] = replace(
            first[block.name], parameters=first[block.name].parameters | values
        )
    return result
