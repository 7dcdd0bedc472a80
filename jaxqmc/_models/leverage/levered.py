"""A model with a leverage, as pricing takes it."""

import operator
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced
from jaxqmc._core.derivatives import JUMP, refuse_derivative
from jaxqmc._core.kept import kept_by_value
from jaxqmc._core.numerics import contract, float_type
from jaxqmc._core.pytree import derived, static
from jaxqmc._core.types import AnyArray, PyTree, Real, RealLike
from jaxqmc._market.dated import with_leaf_times
from jaxqmc._models.base import Model
from jaxqmc._models.leverage.drivers import Driver, ShortRate, TracedModel
from jaxqmc._models.leverage.fit import Leverage, fit_leverage, merges
from jaxqmc._models.leverage.matching import Matching
from jaxqmc._models.leverage.scheme import LeveredSlice
from jaxqmc._models.leverage.tables import LeveredTables, by_asset, checked_tables, levered_tables
from jaxqmc._models.local.distribution import Readout
from jaxqmc._models.local.implied.rough import MatchedSurface
from jaxqmc._models.local.implied.surface import FittedSurface, ImpliedSurface
from jaxqmc._models.local.model import LocalVolatility, stacked
from jaxqmc._models.local.scheme import Move
from jaxqmc._models.local.surface_model import SurfaceModel
from jaxqmc._models.local.tabulated import Advanced
from jaxqmc._paths.grid import latest
from jaxqmc._paths.path import State, Step

PARTICLES = 2**14

_kept_leverage = kept_by_value(fit_leverage, static=2, size=256)


class Levered(LocalVolatility, built_in=True):
    """The local volatility of the quotes, with a driver for each asset."""

    drivers: tuple[Driver, ...] = ()
    short_rates: tuple[ShortRate, ...] | None = None  # for each asset, if it earns a random one
    leverages: tuple[Leverage, ...] | None = None  # once it is `_traced`
    reaches: AnyArray | None = None  # how many times as long as its quotes last each asset is fitted for
    fit_steps: int = static(default=0)
    particles: int = static(default=PARTICLES)
    name: str = static(default="")
    terminal: bool = static(default=False)

    @classmethod
    def of(cls, name: str, local: SurfaceModel, drivers: Sequence[Driver], particles: int = PARTICLES) -> Self:
        """For the model of this `name`. Its surfaces are `ImpliedSurface`s."""
        own = {"drivers": tuple(drivers), "particles": particles, "name": name}
        return cls._like(local, **own, short_rates=None, leverages=None, terminal=False)._until(0.0)

    def _until(self, horizon: float) -> Self:
        lives = np.array([surface._breaks()[-1] for surface in self._surfaces])
        reaches = 2 ** np.ceil(np.log2(np.maximum(horizon / latest(lives), 1)))
        steps = 16 * int(np.ceil(self.steps_per_year * np.sqrt(max(*lives * reaches, 1)) / 8))
        # Another model's step may be of the first order only.
        return self._replace(
            fit_steps=steps * (1 if self.drivers[0].is_built_in else 2), reaches=reaches.astype(float_type())
        )

    @property
    def _name(self) -> str:
        return self.name

    @derived
    def normals_per_step(self) -> int:
        return self._assets * self.drivers[0].motions

    @property
    def _needs_known_rates(self) -> bool:
        return False

    @property
    def _matched_until(self) -> float:
        return 0.0

    @property
    def _is_local(self) -> bool:  # type: ignore[override]
        return self.drivers[0].is_built_in

    @property
    def _step_order(self) -> float | None:  # type: ignore[override]
        return self._scheme_order if self.drivers[0].is_built_in else None

    @property
    def _table_smoothness(self) -> int:
        return min(super()._table_smoothness, self.drivers[0].smoothness)

    def _mixing(self) -> Array | None:
        if (factor := self._correlation_factor()) is None:
            return None
        return jax.scipy.linalg.block_diag(factor, jnp.eye(self.normals_per_step - self._assets))

    def _spot_shifts(self) -> Array:
        offsets = jnp.stack([driver.offsets() for driver in self.drivers], axis=1)
        return jnp.concatenate([jnp.eye(self._assets), *map(jnp.diag, offsets)])

    # The fit

    def _quotes(self, asset: int) -> FittedSurface:
        surface = self._surfaces[asset]
        quotes = surface.fitted if isinstance(surface, MatchedSurface) else surface
        assert isinstance(quotes, FittedSurface)
        return quotes

    def _short_rate(self, asset: int) -> ShortRate | None:
        return self.short_rates[asset] if self.short_rates else None

    def _with_models(self, change: Callable[[Model], Model], rates: bool = True) -> Self:
        """After a change of the models in its drivers, and perhaps of those of the rate."""
        model = self._replace(drivers=tuple(driver.with_model(change) for driver in self.drivers))
        if self.short_rates is None or not rates:
            return model
        return model._replace(short_rates=tuple(rate.with_model(change) for rate in self.short_rates))

    def _with_spot(self, spot: RealLike) -> Self:
        return super()._with_spot(spot)._with_models(lambda model: model._with_spot(spot), rates=False)

    def _with_rate_shift(self, shift: Array) -> Self:
        return super()._with_rate_shift(shift)._with_models(lambda model: model._with_rate_shift(shift))

    def _traced(self, terminal: bool = False) -> Self:
        if self.leverages is not None:
            return self
        rates = self.short_rates and tuple(rate.traced() for rate in self.short_rates)
        drivers = tuple(driver.traced() for driver in self.drivers)
        return super()._traced(terminal)._replace(drivers=drivers, short_rates=rates, terminal=terminal)._fitted(0.0)

    def _refitted(self, now: Real) -> Self:
        return super()._refitted(now)._with_models(lambda model: model._refitted(now))._fitted(now)

    def _fitted(self, now: Real) -> Self:
        def fit(asset: int) -> Leverage:
            assert self.reaches is not None
            quotes, rate, reach = self._quotes(asset), self._short_rate(asset), self.reaches[asset]
            inputs = *with_leaf_times((quotes, self._forwards(asset, now))), self.drivers[asset], rate, reach
            found = (fit_leverage if is_traced(inputs) else _kept_leverage)(*inputs, self.fit_steps, self.particles)
            if self.drivers[asset].smoothness > JUMP and (rate is None or rate.smoothness > JUMP):
                return found
            reason = f"A derivative of the leverage could miss a jump, since the step of {self.name} may have one"
            return found._replace(log_variance=refuse_derivative(JUMP, reason, jnp.asarray(found.log_variance), inputs))

        return self._replace(leverages=tuple(map(fit, range(self._assets))))

    # The steps

    def _tables(self, starts: Array, lengths: Array, now: Array, taken: AnyArray | None = None) -> LeveredTables:
        model = self._traced()
        local = LocalVolatility._tables(model, starts, lengths, now, taken)
        assert model.leverages is not None
        reads_out, tables = taken is not None and model._reads_out, []
        for asset, (part, readout) in enumerate(by_asset(local, model._assets, reads_out)):
            surface, driver, matching = model._surfaces[asset], model.drivers[asset], None
            if taken is not None and merges(driver, model._short_rate(asset)):
                weight = surface.treatment.weight if isinstance(surface, MatchedSurface) else 0.0
                matching = Matching(taken, readout, weight, model.terminal, model.terminal or model._assets == 1)
            smiles = model._quotes(asset)._smiles(model._forwards(asset, now))
            own = levered_tables(part, smiles, driver, model.leverages[asset], starts, lengths, now, matching)
            tables.append(own if matching else own._replace(readout=readout))
        return stacked(tables, 1)

    def _readout(self, tables: LeveredTables) -> Readout:
        assert tables.readout is not None
        return tables.readout

    def _alternatives(self, tables: LeveredTables) -> list[PyTree]:
        each = checked_tables(tables.own.table, tables.checks)
        return [tables._replace(own=tables.own._replace(table=table)) for table in each]

    def start(self) -> State:
        each = [driver.start() for driver in self.drivers]
        factors = jax.tree.map(lambda *x: jnp.stack(x), *each) if self._shape else each[0]
        return super().start()._replace(factors=factors)

    def step(self, state: State, step: Step) -> State:
        model, mixing = self._traced(), self._mixing()
        tables = model._tables(jnp.asarray(step.time)[None], jnp.asarray(step.length)[None], jnp.zeros(()))
        normals = step.normals if mixing is None else contract("ab,b->a", mixing, step.normals)
        block = jax.tree.map(lambda x: jnp.asarray(x)[..., None], State(state.spot, state.factors))
        table = jax.tree.map(operator.itemgetter(0), tables)
        state, variance, _ = model._advance(block, step._replace(normals=normals[:, None]), table)
        return jax.tree.map(lambda x: x[..., 0], state)._replace(variance=jnp.asarray(variance).reshape(self._shape))

    def _advance(self, state: State, step: Step, table: LeveredTables) -> Advanced:
        def advance(part: LeveredSlice, state: State, normals: Array, carry: Array) -> tuple[State, Array]:
            return part.advance(self.drivers[0], state, step._replace(normals=normals, carry=carry))

        own = State(state.spot, state.factors)
        if self._shape:
            normals = step.normals.reshape(-1, self._assets, step.normals.shape[-1])
            own, deviation = jax.vmap(advance, (0, 0, 1, 0))(table.own, own, normals, step.carry)
        else:
            own, deviation = advance(jax.tree.map(operator.itemgetter(0), table.own), own, step.normals, step.carry)
        deviation = deviation.reshape(self._assets, -1)
        return own, deviation**2, Move(deviation, jnp.zeros_like(deviation))


def check_short_rate(model: Model, rate: Model) -> None:
    """Refuse a `model` from quotes that `with_short_rate` cannot fit beside this model of the `rate`."""
    reason = None
    if rate._assets or not rate._defines_bond:
        reason = "which has assets of its own" if rate._assets else "which defines no bond"
    elif isinstance(model, LocalVolatility):
        if not model._built_in and not model._is_local:
            reason = "since it has dynamics of its own. Wrap a model of your own in Leveraged"
        elif not all(isinstance(surface, ImpliedSurface) for surface in model._surfaces):
            reason = "unless all its surfaces are quoted. Give each asset a model of its own"
    if reason:
        raise ValueError(
            f"models must not hold a {type(model).__name__} from an ImpliedSurface beside a "
            f"{type(rate).__name__}, {reason}"
        )


def with_short_rate(model: Model, rate: Model, loading: AnyArray, correlations: Sequence[Real]) -> Levered:
    """The `model` from quotes, fitted so that they reprice while its assets earn this `rate`."""
    if not isinstance(priced := model._for_pricing(), Levered):
        assert isinstance(priced, LocalVolatility)
        priced = Levered.of(model._name, priced, [Driver()] * model._assets)
    return priced._replace(short_rates=tuple(ShortRate(TracedModel(rate, loading), tie) for tie in correlations))
