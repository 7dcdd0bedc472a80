"""The quantities on which a call, a put or a digital is written: a final value, or an average."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.numerics import safe_divide, safe_log
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.running import remaining_sum, running_sum
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.exponentials import Exponentials
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import Line
from jaxqmc._products.basket import Basket

_LAST = slice(-1, None)


class Quantity(Node):
    """A function of the basket's path: a constant plus a sum of terms."""

    basket: Basket

    def terms(self, paths: Paths) -> tuple[Real, Array]:
        """The constant, and the terms ``(terms, paths)``."""
        raise NotImplementedError

    def slopes(self, slope: Array) -> Array:
        """The slope of each term's log, given those of the log-spots."""
        raise NotImplementedError

    def influence(self, forwards: Array) -> Array:
        """Its mean gradient in each step's log-returns, up to a factor (the paper's example 3.2)."""
        raise NotImplementedError

    @property
    def signed(self) -> bool:
        """Whether a term may be negative."""
        return self.basket.given is not None

    @property
    def exponential(self) -> bool:
        """Whether along a line it is a sum of exponentials that crosses a strike once."""
        return True

    @property
    def linear(self) -> bool:
        """Whether it is linear in the spots, so that its mean follows from the forwards."""
        return True

    def is_random(self) -> Array | bool:
        """Whether it depends on the future."""
        return True

    def so_far(self, baskets: Array) -> tuple[Array, Array | None]:
        """What it would be if it ended at each node, and what else its future depends on, ``(nodes, paths)`` each.

        `baskets` holds the basket at every node, today's included.
        """
        return baskets, None

    def has_begun(self) -> Array | None:
        """Whether that exists at each node. None if it always does."""
        return None

    def value(self, paths: Paths) -> Array:
        """The quantity: ``(paths,)``."""
        constant, terms = self.terms(paths)
        return terms.sum(axis=0) + constant

    def along(self, line: Line) -> Exponentials:
        slopes = self.slopes(line.slope)
        if self.linear:  # One exponential for each term, not two.
            constant, means = self.terms(line.averaged())
        else:
            constant, terms = self.terms(line.base)
            means = terms * jnp.exp(0.5 * slopes**2)
        return Exponentials.of(means, slopes, constant, self.signed)


class FinalValue(Quantity):
    """The basket at maturity."""

    def terms(self, paths: Paths) -> tuple[Real, Array]:
        return 0.0, self.basket.terms(paths, rows=_LAST)[0]

    def slopes(self, slope: Array) -> Array:
        return slope[-1]

    def influence(self, forwards: Array) -> Array:
        return jnp.broadcast_to(self.basket.weights * forwards[-1], forwards.shape)


class Average(Quantity):
    """An average over the nodes, each with its share, and over past fixings that add up to `known`."""

    known: Real
    shares: AnyArray  # (steps + 1,)
    floating: bool = static()
    # (steps + 1,): the share of the fixings up to each node, the past ones included. Only exercise needs it.
    elapsed: AnyArray | None = None

    @property
    def signed(self) -> bool:
        return self.floating or super().signed

    def has_begun(self) -> Array:
        return jnp.asarray(self.elapsed) > 0

    def so_far(self, baskets: Array) -> tuple[Array, Array]:
        average = jnp.where(self.has_begun()[:, None], self._averages(baskets), baskets)
        return (baskets - average, average) if self.floating else (average, baskets - average)

    def _averages(self, baskets: Array) -> Array:
        """The average of the fixings up to each node."""
        raise NotImplementedError

    def _running_mean(self, values: Array) -> Array:
        totals = self.known + running_sum(values * self.shares[:, None])
        return safe_divide(totals, jnp.asarray(self.elapsed)[:, None])


class Arithmetic(Average):
    """For a floating strike, `shares` and `known` are those of the final value less the average."""

    def terms(self, paths: Paths) -> tuple[Real, Array]:
        terms = self.basket.terms(paths, self.shares[1:, None])
        return self.known + self.shares[0] * self.basket.today(paths.today), terms.reshape(-1, terms.shape[-1])

    def slopes(self, slope: Array) -> Array:
        return slope.reshape(-1, slope.shape[-1])

    def _averages(self, baskets: Array) -> Array:
        means = self._running_mean(baskets)
        return (-means).at[-1].add(baskets[-1]) if self.floating else means

    def influence(self, forwards: Array) -> Array:
        return remaining_sum(self.basket.weights[None] * self.shares[1:, None] * forwards)

    @property
    def exponential(self) -> bool:
        # For one asset the final value is the steepest term. Among several, another's average can be steeper.
        return self.basket.single or not self.floating

    def is_random(self) -> Array:
        return jnp.any(self.shares[1:] != 0)


class Geometric(Average):
    """The exponential of the average of the logs. For a floating strike, the final value less that."""

    linear = False

    def terms(self, paths: Paths) -> tuple[Real, Array]:
        today = self.basket.today(paths.today)
        logs = paths.returns[:, 0] if self.basket.single else safe_log(self.basket.values(paths) / today)
        mean = self.known + self.shares.sum() * jnp.log(today) + jnp.sum(self.shares[1:, None] * logs, axis=0)
        average = jnp.exp(mean)[None]
        return 0.0, jnp.concatenate([self.basket.values(paths, _LAST), -average]) if self.floating else average

    def slopes(self, slope: Array) -> Array:
        average = jnp.sum(self.shares[1:, None] * slope[:, 0], axis=0)[None]
        return jnp.concatenate([slope[-1], average]) if self.floating else average

    def _averages(self, baskets: Array) -> Array:
        return jnp.exp(self._running_mean(safe_log(baskets)))

    def influence(self, forwards: Array) -> Array:
        parts = self.basket.weights[None] * forwards
        parts /= parts.sum(axis=1, keepdims=True)
        average = remaining_sum(parts * self.shares[1:, None])
        return parts[-1:] - average if self.floating else average

    @property
    def exponential(self) -> bool:
        return self.basket.single

    def is_random(self) -> Array | bool:
        return self.floating or jnp.any(self.shares[1:] != 0)
