"""The public types of the two contracts: what a model steps, and what a product reads."""

from typing import Self

import jax
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_times, show
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import PyTree, Real, Times
from jaxqmc._paths.grid import latest


class State(Node):
    """Where one path of a `Model` stands.

    Attributes:
        spot: The spots, shaped like the model's `spot`. They may reach 0. A model of the rate leaves it out.
        factors: The rest of the state, such as ``{"volatility": ...}``: any pytree of floats.
        variance: The variance of each log-spot over the step that led here, given where that step began. Only a
            model with continuous paths gives it, and it allows continuous monitoring. `Model.start` leaves it out.
        discount: The discount factor from today, if the rate is random. None discounts at the model's `rate`.
        log_weight: The log of a weight on the cash flows that are paid now, such as a likelihood ratio.
    """

    spot: Real = None  # type: ignore[assignment]
    factors: PyTree = None
    variance: Real | None = None
    discount: Real | None = None
    log_weight: Real | None = None

    def _like(self, other: "State") -> Self:
        """Without the discount or the weight, if the other has none."""
        return self._replace(**{name: None for name in ("discount", "log_weight") if getattr(other, name) is None})


class Step(Node):
    """One time step of one path, as `Model.step` receives it.

    Attributes:
        time: When it starts, in years from today.
        length: Its length in years, which is positive.
        normals: Independent standard normals, ``(normals_per_step,)``. Each is the increment of one Brownian motion
            over ``sqrt(length)``.
        carry: The integral of the model's `rate` less its `dividend` over the step, shaped like the spot.
    """

    time: Array
    length: Array
    normals: Array
    carry: Array


class Path(Node):
    """One path at a product's fixings, as `Product.cash_flows` receives it.

    Where it stands for many paths, each array has one more axis, the first.

    Attributes:
        times: The times of the fixings, as a tuple.
        spots: The spots at those times, ``(times,)`` or ``(times, assets)``.
        today: Today's spots.
        discounts: The discount factor from today to each time, ``(times,)``.
        factors: The model's `State.factors`, each with a first axis for the times.
        log_weights: The model's `State.log_weight` at each time, or zeros. Pricing applies them by itself.
        bonds: At each time, the price of 1 that is paid at each of the product's `bond_maturities`:
            ``(times, maturities)``. It is 1 once that has passed. None if the product asks for none.
    """

    times: tuple[float, ...] = static()
    spots: Array
    today: Array
    discounts: Array
    factors: PyTree
    log_weights: Array
    bonds: Array | None = None

    def at(self, times: Times) -> Self:
        """The same path at fewer times.

        Args:
            times: Some of this path's times, such as the `fixings` of a product that yours wraps.

        Returns:
            The path at those times.
        """
        times = as_times("times", times)
        rows = np.searchsorted(self.times, latest(np.array(times)), side="right") - 1
        missing = (rows < 0) | (np.array(times) > latest(np.array(self.times)[rows]))
        if missing.any():
            raise ValueError(f"times must be among the path's, {show(self.times)}, got {times[missing.argmax()]}")
        index = (slice(None),) * (self.discounts.ndim - 1) + (rows,)
        return jax.tree.map(lambda x: x[index], self._replace(today=None))._replace(times=times, today=self.today)
