"""Which of a product's dates each step spans, where those inside a step are filled in."""

from typing import NamedTuple, Self

import numpy as np

from jaxqmc._core.types import Times
from jaxqmc._paths.grid import Grid, latest
from jaxqmc._paths.sub_steps import SubSteps

# This much is added to each time, so that the first step has a length.
_HEAD_START = 1 / 24


class Spans(NamedTuple):
    """The times at which steps may end, and how far one may go from each."""

    nodes: np.ndarray
    reach: np.ndarray  # for each node, the index of the furthest that a step from it may end on

    @classmethod
    def of(cls, dates: Times, stops: np.ndarray, life: float, usual: float) -> Self:
        """For steps of at most the `usual` length, which cross none of the `stops`.

        A skew is steepest at first, and an early call date would see most of its error. So a step at the time t aims
        at `usual` times the root of t. A short life gets shorter steps throughout, as in `sub_step_counts`.
        """
        times, longest = Grid.through([*dates, *stops], life).times, usual * min(1, life**0.75 / 2)
        early = np.rint(2 * np.diff(np.sqrt(times + _HEAD_START)) / usual)
        counts = np.max([np.ceil(np.diff(times) / usual), np.rint(np.diff(times) / longest), early], axis=0)
        nodes = np.asarray(SubSteps.of(counts.astype(int)).times(times))
        index = np.arange(len(nodes))
        aim = np.rint(np.interp(nodes + usual * np.sqrt(nodes + _HEAD_START), nodes, index)).astype(int)
        furthest = np.searchsorted(nodes, nodes + longest, side="right") - 1
        halts = np.unique(np.append(np.searchsorted(nodes, latest(stops), side="right") - 1, len(nodes)))
        following = halts[np.searchsorted(halts, index, side="right")]
        return cls(nodes, np.clip(np.minimum(aim, furthest), index + 1, following))

    def ends(self, width: int) -> np.ndarray:
        """The indices of the nodes at which steps start and end, if each spans at most `width` of them."""
        reach, ends = self.reach.tolist(), [0]
        while ends[-1] < len(reach) - 1:
            ends.append(min(reach[ends[-1]], ends[-1] + width))
        return np.array(ends)
