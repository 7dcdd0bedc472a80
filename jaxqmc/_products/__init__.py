"""Products: from paths to cash flows."""

from jaxqmc._products.asian import Asian
from jaxqmc._products.autocallable.contract import Autocallable
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Product
from jaxqmc._products.cash import Cash
from jaxqmc._products.digital import Digital
from jaxqmc._products.european import European
from jaxqmc._products.lookback import Lookback
from jaxqmc._products.portfolio import Portfolio
from jaxqmc._products.rainbow import Rainbow
from jaxqmc._products.rights.american import American
from jaxqmc._products.rights.bermudan import Bermudan
from jaxqmc._products.rights.cancellable import Cancellable

# The products that a trade file may name. A Payoff is code, so it is not among them.
BUILT_IN: tuple[type[Product], ...] = (
    American,
    Asian,
    Autocallable,
    Barrier,
    Bermudan,
    Cancellable,
    Cash,
    Digital,
    European,
    Lookback,
    Portfolio,
    Rainbow,
)
