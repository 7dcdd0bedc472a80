"""The contract of a product: the cash flows that it pays on a path."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_choice, as_real, as_time, as_times, enforce, in_years, not_negative, show
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import safe_log
from jaxqmc._core.pytree import Node, derived, forwarded, static
from jaxqmc._core.subclassing import convert_fields, declared
from jaxqmc._core.types import AnyArray, PyTree, Real, RealLike, Times
from jaxqmc._paths.block import Paths
from jaxqmc._paths.bonds import Bonds
from jaxqmc._paths.grid import Grid, latest, merged
from jaxqmc._paths.path import Path
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.selection import Assets, SelectedPricer, Selection


class Context(NamedTuple):
    """All that a product learns of the model, on the host."""

    grid: Grid
    shape: tuple[int, ...]  # of the spot
    factors: Callable[[], PyTree]  # gives the shapes of the rest of the state
    # Gives paths of its own: on a grid of today and these times, this many, with normals this much wider at most.
    pilot: Callable[[Times, int, float], Paths] | None
    bonds: Callable[[], Bonds] | None = None
    has_assets: bool = True  # If not, the one spot is a placeholder.

    @property
    def assets(self) -> int:
        return math.prod(self.shape)

    def bond_prices(self) -> Bonds:
        if self.bonds is None:
            raise ValueError(
                "a product that reads bond prices needs a model, so it has no cash flows inside a product of your own. "
                "Read path.bonds there, or hold both in a Portfolio"
            )
        return self.bonds()

    def on(self, assets: int | tuple[int, ...]) -> tuple[Self, Selection]:
        """The context of a product that sees only these assets."""
        selection, pilot = Selection.of(assets, self.assets if self.has_assets else 0), self.pilot
        own = pilot and (lambda *arguments: selection.paths(pilot(*arguments)))
        return self._replace(shape=np.shape(assets), pilot=own), selection

    def pilot_path(self, product: "Product", count: int, widest: float = 1.0) -> Path:
        """The `pilot` paths at a product's fixings, as a user's code gets them."""
        assert self.pilot is not None
        paths, maturities = self.pilot(product.fixings, count, widest), product._bond_table()
        path = _each(paths, self.shape)._replace(times=tuple(product.fixings))
        if maturities is None:
            return path
        return path._replace(bonds=_pilot_bonds(constant(self.bond_prices()), paths, np.array(path.times), maturities))


_each = set_up_jit(Paths.each, (1,))


@set_up_jit
def _pilot_bonds(bonds: Bonds, paths: Paths, times: AnyArray, maturities: AnyArray) -> Array:
    prices = bonds(jax.tree.map(lambda x: x[1:], paths.factors), times, maturities)
    return jnp.moveaxis(jnp.broadcast_to(prices, (*maturities.shape, paths.returns.shape[-1])), -1, 0)


class Level(Node):
    """A level of the basket near which the value bends sharply as today's spot moves. None may be anywhere.

    The value has a kink or a jump there if the level is watched `today`. A spot exactly on it then counts as
    above it if `side` is 1, and as below it if -1.
    """

    value: Real | None = None
    side: int = static(default=0)
    today: bool = static(default=False)
    scales: RealLike | None = None  # if given, each spot times its scale meets the level, and not the basket
    first: Real | None = None  # the first time at which it is watched, by default the grid's first after today


class Product(Node, built_in=True):
    """Base of all products. A subclass is a frozen dataclass and a pytree, whose fields can be differentiated.

    It declares the field `times` and its own terms, and it defines `cash_flows`. Every other member has a default.

    >>> import jaxqmc as jq
    >>> class Forward(jq.Product):
    ...     times: tuple
    ...     strike: float
    ...     def cash_flows(self, path):
    ...         return path.spots[-1] - self.strike
    >>> f"{jq.price(Forward([1.0], 90), jq.BlackScholes(100, 0.0, 0.2)):.2f}"
    '10.00'

    Attributes:
        times: The dates of its schedule, in years from today.
        fixings: The times at which it reads the path, by default `times`.
        payments: The times at which it pays. The default, None, is one payment at `maturity`.
        maturity: When it ends, by default at the last fixing or payment.
        pilot_paths: How many paths `fit` receives: a power of two, by default 2**14.
        bond_maturities: Those of the zero-coupon bonds whose prices it reads as `Path.bonds`: one list for all
            fixings, or a row for each. By default None.
    """

    _always_static: ClassVar[tuple[str, ...]] = (
        "times",
        "fixings",
        "payments",
        "maturity",
        "pilot_paths",
        "bond_maturities",
    )

    _reads_factors: ClassVar[bool] = True
    _reads_spots: ClassVar[bool] = True  # apart from any products inside
    _may_read_ahead: ClassVar[bool] = True  # whether its own `cash_flows` need the check for that
    _has_policy: ClassVar[bool] = False  # whether pricing fits an exercise policy to it

    if TYPE_CHECKING:  # Each subclass declares this, in its own order.

        @property
        def times(self) -> Times: ...

    @derived
    def fixings(self) -> Times:
        return self.times

    @derived
    def payments(self) -> Times | None:
        return None

    @derived
    def maturity(self) -> float:
        return float(max(*self.fixings, *(() if self.payments is None else self.payments), 0))

    @derived
    def pilot_paths(self) -> int:
        return 2**14

    @derived
    def bond_maturities(self) -> Times | Sequence[Times] | None:
        return None

    def __post_init__(self) -> None:
        if not hasattr(self, "times"):
            raise TypeError(f"{type(self).__name__} must declare the field times, got {self._leaf_fields}")
        convert_fields(self)
        self._check_dates()

    def cash_flows(self, path: Path) -> Array:
        """What the product pays on one path. It must be a JAX function.

        Args:
            path: The path at `fixings`.

        Returns:
            One amount for each of `payments`, or one number if that is None. The amounts are not discounted,
            and none may depend on a fixing that is later than its payment.
        """
        raise NotImplementedError(f"{type(self).__name__} must define cash_flows(self, path)")

    def fit(self, paths: Path) -> Mapping[str, PyTree]:
        """Learn something before pricing, such as an exercise policy.

        Args:
            paths: `pilot_paths` paths at `fixings`, along the first axis. They are independent of those that price.

        Returns:
            New values for some of the fields, by name. They are then frozen: no derivative passes through them.
        """
        return {}

    def exercise_values(self, path: Path) -> Array | None:
        """What it would pay if it expired at each fixing, on top of any payment then. `Bermudan` needs this.

        Args:
            path: The path at `fixings`.

        Returns:
            One amount for each fixing, which must not read later ones. By default None: it cannot be exercised.
        """
        return None

    def states(self, path: Path) -> Array | None:
        """What an exercise policy must know of the past, such as a running average.

        Args:
            path: The path at `fixings`.

        Returns:
            One number or one row for each fixing, which must not read later ones. By default None: the state is
            then inferred from what the product would pay in a few scenarios.
        """
        return None

    def ended(self, path: Path) -> Array | None:
        """Whether it has ended early, so that a right to stop it lapses.

        Args:
            path: The path at `fixings`.

        Returns:
            One flag for each fixing, which must not read later ones. By default None: it runs to maturity.
        """
        return None

    def _check_dates(self) -> None:
        fixings = as_times("times" if self.fixings is self.times else "fixings", self.fixings)
        require_times(fixings)
        payments = fixings if self.payments is None else as_times("payments", self.payments)
        if not payments:
            raise ValueError("payments must hold at least one time, or be None, got none")
        for name, times in (("times", fixings), ("payments", payments)):
            if latest(as_time("maturity", self.maturity)) < times[-1]:
                raise ValueError(f"maturity must not be before the last of {name}, {times[-1]}, got {self.maturity}")

    def _bond_table(self) -> np.ndarray | None:
        """The `bond_maturities`, with a row for each fixing."""
        if self.bond_maturities is None:
            return None
        table = np.asarray(as_real("bond_maturities", in_years("bond_maturities", self.bond_maturities), (1, 2)))
        enforce([not_negative("bond_maturities", table)])
        if table.ndim == 2 and len(table) != len(self.fixings):
            raise ValueError(
                f"bond_maturities must be one list, or have a row for each of the {len(self.fixings)} fixings, "
                f"got shape {table.shape}"
            )
        return np.broadcast_to(table, (len(self.fixings), table.shape[-1]))

    def _defines(self, member: str) -> bool:
        """Whether it has one of the contract's optional methods, such as `fit`."""
        return getattr(type(self), member) is not getattr(Product, member)

    def _source(self) -> tuple[str, object]:
        """The name of the user's code behind `cash_flows`, and that code."""
        return f"{type(self).__name__}.cash_flows", type(self).cash_flows

    def _dates(self, exact_bridge: bool) -> Times:
        """The times that the grid must hold. With an `exact_bridge`, continuous monitoring needs none."""
        return [*self.fixings, *(() if self.payments is None else self.payments)]

    def _reduced(self) -> "Product":
        """A simpler product with the same cash flows, if its terms show one."""
        return self

    def _fixed_dates(self) -> Times:
        """Those of its dates that the contract names. Any others stand for all times, and close up as time passes."""
        return self._dates(exact_bridge=True)

    def _reads_one_date(self) -> bool:
        """Whether it is terminal: a payoff of the spots at its maturity alone, or a sum of such."""
        continuous = any(part._continuous for part in self._parts())
        return not continuous and all(time == self.maturity for time in self._dates(exact_bridge=False))

    def _main_dates(self) -> Times:
        """Those on which the spot alone decides a payment, if it is also watched between them."""
        return ()

    def _rules(self) -> list[Rule]:
        """The conditions on the leaves."""
        return []

    def _inner(self) -> Sequence["Product"]:
        """The products that it holds."""
        return ()

    def _parts(self) -> list["Product"]:
        """This product and all those inside it."""
        return [self, *(part for inner in self._inner() for part in inner._parts())]

    def _split(self) -> tuple[Assets, "Product"]:
        """The assets that the whole of it is written on, if it names any, and the product that sees only those."""
        return None, self

    def _selected(self, pricer: PathPricer, selection: Selection) -> PathPricer:
        """Its `pricer` for some assets, made to take the paths of all."""
        return SelectedPricer(pricer, selection)

    @property
    def _holds_rights(self) -> bool:
        """Whether it, or a product inside it, may be exercised early."""
        return any(part._has_policy for part in self._parts())

    @property
    def _continuous(self) -> bool:
        """Whether it watches the path between the nodes."""
        return False

    @property
    def _weights(self) -> RealLike | None:
        """The weights of the basket that it is written on, or None for equal ones."""
        return None

    def _levels(self) -> list[Level]:
        """Where the value bends sharply, apart from the products inside. That limits the step of gamma."""
        return [Level()]


class BuiltIn(Product, built_in=True):
    """A product whose cash flows are written for whole blocks of paths, in its pricer."""

    @declared(about=("cash_flows", "fixings", "payments"), otherwise=False)
    def _has_pricer(self) -> bool:
        return True

    def _pricer(self, context: Context) -> PathPricer:
        raise NotImplementedError

    def _check(self) -> None:
        if not self._built_in:
            convert_fields(self)
        enforce(self._rules())

    def _levels(self) -> list[Level]:
        return []

    def cash_flows(self, path: Path) -> Array:
        if any(part._continuous for part in self._parts()):
            raise ValueError("continuous must be False for cash flows on a path of fixings alone, got True")
        assets, bare = self._split()
        if bare is not self:
            return bare.cash_flows(path if assets is None else _on_assets(path, assets))
        path, payments = path.at(self.fixings), (self.maturity,) if self.payments is None else self.payments
        grid = Grid.through([*path.times, *payments], self.maturity)
        factors = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), path.factors)
        pricer = self._pricer(Context(grid, path.today.shape, lambda: factors, None))
        by_node = jnp.zeros(grid.steps + 1)
        for amounts, nodes, *_ in pricer.cash_flows(_on_grid(path, grid)):
            by_node = by_node.at[np.array([grid.last]) if nodes is None else nodes].add(amounts[:, 0])
        return by_node[grid.nodes(payments)].reshape(() if self.payments is None else -1)


class Wrapping(BuiltIn, built_in=True):
    """A product around another, with `times` of its own at which it acts on that."""

    if TYPE_CHECKING:  # Each subclass declares this, first.

        @property
        def underlying(self) -> Product: ...

    maturity = forwarded("underlying")

    @derived
    def fixings(self) -> Times:
        return merged([*self.times, *self.underlying.fixings])

    def _check_type(self) -> None:
        if not isinstance(self.underlying, Product):
            raise TypeError(f"underlying must be a product, got {show(self.underlying)}")

    def _check_end(self, name: str, times: Times) -> None:
        if len(times) and times[-1] > latest(self.maturity):
            raise ValueError(f"{name} must end by the underlying's maturity, {self.maturity}, got {times[-1]}")

    def _rules(self) -> list[Rule]:
        return self.underlying._rules()

    def _inner(self) -> Sequence[Product]:
        return (self.underlying,)

    def _split(self) -> tuple[Assets, Product]:
        assets, bare = self.underlying._split()
        return (None, self) if assets is None or not self._has_pricer else (assets, self._replace(underlying=bare))

    @property
    def _bare(self) -> Product:
        """The underlying, without its choice of assets."""
        return self.underlying._split()[1]


class Terminal(BuiltIn, built_in=True):
    """A product that looks at the spot at maturity alone."""

    @property
    def times(self) -> Times:
        return (self.maturity,)


def _on_assets(path: Path, assets: int | tuple[int, ...]) -> Path:
    indices, shape = Selection.of(assets, path.today.size).indices, np.shape(assets)
    spots = path.spots.reshape(len(path.spots), path.today.size)[:, indices].reshape(len(path.spots), *shape)
    return path._replace(spots=spots, today=path.today.ravel()[indices].reshape(shape))


def _on_grid(path: Path, grid: Grid) -> Paths:
    """One path as a block. A node that is no fixing is never read, and repeats a neighbour."""
    today = path.today.reshape(-1)
    path = path if path.times else jax.tree.map(lambda x: jnp.ones((1, *x.shape[1:])), path._replace(today=None))
    rows = np.maximum(np.searchsorted(path.times, latest(grid.times), side="right") - 1, 0)
    spots, discounts, factors, weights = jax.tree.map(
        lambda x: x[rows][..., None], (path.spots, path.discounts, path.factors, path.log_weights)
    )
    ratios = spots[1:].reshape(grid.steps, -1, 1) / today[None, :, None]
    return Paths(today, safe_log(ratios), discounts, None, ratios, factors, weights)


def sign_of(kind: object) -> int:
    """1 for a call, and -1 for a put."""
    return 1 if as_choice("kind", kind, ("call", "put")) == "call" else -1


def require_times(times: Times) -> None:
    if not len(times):
        raise ValueError("times must hold at least one time, got none")
