"""One time step of a model with stages, as a sequence of elementary operations.

    Q = Q_1 ⋯ Q_m,     where each adds k ~ Poi(ι_j), Poi(γ_ij N_i) or Bin(N_i, P_ij) to stage j.

The lattice has an axis for each stage now, and one for each stage next period. An operation adds
a random number k to one of the latter. The cost is the product of the axes in use, so the order
matters: it is chosen to keep as few in use at once as it can.
"""

from typing import NamedTuple

import numpy as np

from spomlib.common.types import Mask

#: The distribution of k: Poi(rate), Poi(rate · n) or Bin(n, rate), where n is the source's number.
ARRIVE, BIRTH, MOVE = range(3)

#: What becomes of the source's axis: it stays, it loses k, or it is summed out.
KEEP, TRANSFER, DROP = range(3)

#: In place of a source or a target. A move to no target is survival: the source keeps k animals.
NONE = -1


class Operation(NamedTuple):
    event: int
    mode: int
    source: int
    target: int


def plan(moves: Mask, births: Mask, arrivals: Mask, survivors: bool) -> list[Operation]:
    """The operations for the entries that are in use, by (from, to) or by stage."""
    todo = {(MOVE, i, j) for i, j in np.argwhere(moves).tolist()}
    todo |= {(BIRTH, i, j) for i, j in np.argwhere(births).tolist()}
    sources = {i for _, i, _ in todo}
    # Deaths come first in a stage that leads nowhere, and in one whose dead must not breed.
    thinned = [i for i in range(len(moves)) if i not in sources or (survivors and births[i].any())]
    operations = [Operation(MOVE, DROP, i, NONE) for i in thinned]
    opened: set[int] = set()
    # A stage that nothing enters still needs its axis.
    waiting = np.flatnonzero(arrivals | ~(moves | births).any(axis=0)).tolist()

    def mode(event: int, source: int) -> int | None:
        """None where this has to wait: births count the parents before any has moved."""
        left = [other for other, i, _ in todo if i == source]
        if len(left) == 1:
            return DROP
        if event == BIRTH or left.count(MOVE) == 1:
            return KEEP
        return None if BIRTH in left else TRANSFER

    def axes_added(step: tuple[int, int, int]) -> tuple[int, bool]:
        event, source, target = step
        return (target not in opened) - (mode(event, source) == DROP), target not in opened

    while todo:
        step = min((s for s in sorted(todo) if mode(*s[:2]) is not None), key=axes_added)
        operations.append(Operation(step[0], mode(*step[:2]) or KEEP, *step[1:]))
        todo.remove(step)
        opened.add(step[2])
        # Arrivals are cheapest while their axis is in front, and no extra one is in use.
        in_use = len(opened) + len({i for _, i, _ in todo})
        if operations[-1].mode == DROP and step[2] in waiting and in_use <= len(moves):
            operations.append(Operation(ARRIVE, KEEP, NONE, step[2]))
            waiting.remove(step[2])
    return operations + [Operation(ARRIVE, KEEP, NONE, j) for j in waiting]
