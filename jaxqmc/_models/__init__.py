"""Models: from normals to log-spot paths, and discounting."""

from jaxqmc._models.base import Model
from jaxqmc._models.black_scholes import BlackScholes
from jaxqmc._models.heston.model import Heston
from jaxqmc._models.jumps.bates import Bates
from jaxqmc._models.jumps.merton import Merton
from jaxqmc._models.levy.normal_inverse_gaussian import NormalInverseGaussian
from jaxqmc._models.levy.variance_gamma import VarianceGamma
from jaxqmc._models.local.model import LocalVolatility

# The models that a trade file may name.
BUILT_IN: tuple[type[Model], ...] = (
    Bates,
    LocalVolatility,
    Merton,
    BlackScholes,
    Heston,
    NormalInverseGaussian,
    VarianceGamma,
)
