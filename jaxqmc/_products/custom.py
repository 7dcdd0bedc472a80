"""A user's own product on a grid: fitted, traced, and checked for amounts that read the future."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import known
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.functions import Function, as_float
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import nodes_in, static
from jaxqmc._core.subclassing import with_fields
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.bonds import Bonds
from jaxqmc._paths.grid import latest
from jaxqmc._paths.path import Path
from jaxqmc._points.base import as_paths
from jaxqmc._products.base import BuiltIn, Context, Product
from jaxqmc._products.lookahead import halves, reads_after
from jaxqmc._products.pricer import PathPricer

# The check of the payments splices this many pairs of paths, some of them this much wider than the model's.
PROBES, _WIDEST_PROBE = 256, 4.0


def is_fitted(product: Product) -> bool:
    """Whether the product learns from pilot paths."""
    return product._has_policy or product._defines("fit")


def is_custom(product: Product) -> bool:
    """Whether the cash flows are the user's own, as are those of a built-in product's subclass that changes them."""
    return not (isinstance(product, BuiltIn) and product._has_pricer)


def reads_factors(pricer: PathPricer) -> bool:
    """Whether a user's function in it reads the model's `State.factors`."""
    return any(part.reads_factors for part in nodes_in(pricer, CustomPricer))


def pricer_of(product: Product, context: Context) -> PathPricer:
    """Any product on the context's grid."""
    assets, product = product._split()
    if assets is not None:
        context, selection = context.on(assets)
        return product._selected(pricer_of(product, context), selection)
    if product._defines("fit"):
        if context.pilot is None:
            raise ValueError(
                f"a {type(product).__name__} must be fitted, so it has no cash flows inside another product"
            )
        pilot = context.pilot_path(product, as_paths("pilot_paths", product.pilot_paths))
        product = with_fields(product, "fit", constant(constant(product).fit(pilot)))
    if isinstance(product, BuiltIn) and not is_custom(product):
        _check_assets(product, context, product._reads_spots)
        return product._pricer(context)
    pricer = CustomPricer.of(product, context)
    _check_assets(product, context, not context.has_assets and pricer.reads_spots)
    return pricer


def _check_assets(product: Product, context: Context, reads_spots: bool) -> None:
    if reads_spots and not context.has_assets:
        raise ValueError(
            f"model must have an asset for a {type(product).__name__} that reads a spot, got a model of the rate "
            "alone. Put that in a Hybrid, beside the asset's model"
        )


class CustomPricer(PathPricer):
    """The product's `cash_flows`, mapped over a block."""

    function: Function  # of the product's leaves and one path
    leaves: list[Array]
    fixings: AnyArray | None  # their nodes, or None for all but node 0
    payments: AnyArray | None  # their nodes, or None for the last
    shape: tuple[int, ...] = static()
    takes_factors: bool = static()
    reads_factors: bool = static()
    bonds: tuple[Bonds, AnyArray, AnyArray] | None  # if it reads any: with the fixings' times, and the maturities
    valid: Array | None = None  # whether no amount reads the future, where a trace hides that

    @classmethod
    def of(cls, product: Product, context: Context) -> Self:
        Product._check_dates(product)
        grid, times = context.grid, tuple(map(float, product.fixings))
        name, source = product._source()
        expected = () if product.payments is None else (len(product.payments),)

        def amounts(product: Product, path: Path) -> Array:
            result = as_float(name, product.cash_flows(path))
            if result.shape != expected:
                wanted = f"one amount for each of the {expected[0]} payments" if expected else "one number for a path"
                raise ValueError(f"{name} must return {wanted}, got shape {result.shape}")
            return result.reshape(-1)

        def rows(shape: tuple[int, ...]) -> PyTree:
            return jax.ShapeDtypeStruct((len(times), *shape), float_type())

        factors = jax.tree.map(lambda x: rows(x.shape), context.factors()) if product._reads_factors else None
        today: PyTree = jax.ShapeDtypeStruct(context.shape, float_type())
        maturities = product._bond_table()
        bonds = None if maturities is None else rows(maturities.shape[1:])
        example = Path(times, rows(context.shape), today, rows(()), factors, rows(()), bonds)
        fixings = grid.nodes(times)
        payments = None if product.payments is None else grid.nodes(product.payments)
        function = Function.trace(name, amounts, product, example, source=source)
        # The factors come after the product's leaves and three of the path's.
        first, count = len(jax.tree.leaves(product)) + 3, len(jax.tree.leaves(factors))
        reads_factors = any(function.reads()[first : first + count]) if count else False
        pricer = cls(
            function,
            jax.tree.leaves(product),
            None if np.array_equal(fixings, np.arange(1, grid.steps + 1)) else fixings,
            None if payments is None or payments.tolist() == [grid.last] else payments,
            context.shape,
            count > 0,
            reads_factors,
            None if maturities is None else (context.bond_prices(), np.array(times), maturities),
        )
        return pricer._checked(product, context, name)

    def _checked(self, product: Product, context: Context, name: str) -> Self:
        """Refuse an amount that changes when the path is replaced after its payment."""
        if product.payments is None or context.pilot is None or not product._may_read_ahead:
            return self
        due = np.searchsorted(product.fixings, latest(np.array(product.payments)), side="right").astype(np.int32)
        if due.min() == len(product.fixings):
            return self
        probes = context.pilot(product.fixings, 2 * PROBES, _WIDEST_PROBE)
        changed = _reads_later_fixings(constant(self)._replace(fixings=None), probes, due)
        if (flags := known(changed)) is None:
            return self._replace(valid=~changed.any())
        if flags.any():
            index = int(flags.argmax())
            raise ValueError(
                f"payments must not come before the fixings that their amounts read, got payments[{index}] = "
                f"{product.payments[index]}, whose amount from {name} depends on a later fixing"
            )
        return self

    @property
    def smoothness(self) -> int:
        return min(self.function.smoothness, self.bonds[0].smoothness) if self.bonds else self.function.smoothness

    @property
    def pays_early(self) -> bool:
        return self.payments is not None

    @property
    def reads_today(self) -> bool:
        """Whether the function reads `Path.today`, which comes after the product's leaves and the spots."""
        return self.function.reads()[len(self.leaves) + 1]

    @property
    def reads_spots(self) -> bool:
        return self.reads_today or self.function.reads()[len(self.leaves)]

    def amounts(self, path: Path) -> Array:
        return self.function(self.leaves, path if self.takes_factors else path._replace(factors=None))

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        # What is the same on all paths is not mapped over, so that nothing is computed from it for each.
        path = paths.at(self.fixings, self.shape)
        if self.bonds is not None:
            path = path._replace(bonds=self.bonds[0](path.factors, *self.bonds[1:]))
        axes = jax.tree.map(lambda x: -1 if x.shape[-1] == path.spots.shape[-1] else None, path)
        path = jax.tree.map(lambda x: x if x.shape[-1] == path.spots.shape[-1] else x[..., 0], path)
        amounts = jax.vmap(self.amounts, (axes,), -1)(path)
        return [CashFlows(amounts if self.valid is None else jnp.where(self.valid, amounts, jnp.nan), self.payments)]

    def inner_function(self, paths: Paths) -> Array:
        return self.value(paths)


@set_up_jit
def _reads_later_fixings(pricer: CustomPricer, probes: Paths, due: AnyArray) -> Array:
    """For each payment, whether its amount changes with the fixings after the first so many."""
    first, second = halves(probes)
    # An amount may be a small difference of sums over all fixings.
    size = abs(jnp.asarray(pricer.cash_flows(first)[0].amounts)).max(axis=0, keepdims=True) + first.today.max()
    return jnp.diagonal(reads_after(pricer, first, second, due, 1000 * np.finfo(size.dtype).eps * size)[0])
