"""How finely the start must be resolved when a flux depends on the species.

Species with a memory begin like u(0) + c t^α, and so do the flux's coefficients. In the Riemann–Liouville
form these multiply g ~ t^(α−1), so a first step of length s moves an amount that is wrong by s^(2α), and that
error stays. A linear flux has no such error, since the memory later takes back what a step moved too much.
"""

from fracrd.model.model import Model
from fracrd.model.species import Species

_LEAST_ORDER = 0.1  # below it the first step could be shorter than 1e-100 of the run
_UNKNOWN_ORDER = 0.3  # stands for an order that varies, and is lower than most that are measured


def in_nonlinear_fluxes(model: Model) -> list[Species]:
    """The species whose flux has coefficients that depend on species, and the species that these use."""
    involved: set[str] = set()
    for species in model.species:
        transport = species.transport
        formulas = [*transport.formulas, *species.interfaces.values()]
        if used := set(transport.taxis).union(*(one.names for one in formulas)) & set(model.names):
            involved |= {species.name, *used, *transport.cross_diffusion}
    return [species for species in model.species if species.name in involved]


def starting_order(model: Model) -> float:
    """The least order α among them; 1 if there is none."""
    return min(map(_order, in_nonlinear_fluxes(model)), default=1.0)


def fading(model: Model, equal_steps: bool) -> float:
    """A power, at most 1, of a first step's length that bounds the error which it leaves.

    Equal steps take half of 2α, since otherwise their second order would show only at very short steps.
    """
    order = max(starting_order(model), _LEAST_ORDER)
    return 1.0 if model.caputo else min(order if equal_steps else 1.8 * order, 1.0)


def _order(species: Species) -> float:
    """The highest term of a memory rules its start."""
    if species.transport.immobile and not species.caputo:
        return 1.0
    orders = [0.0]
    for term in species.memory:
        if isinstance(term.alpha, tuple):
            orders.append(sum(term.alpha) / 2)
        elif term.alpha is not None and term.weight.constant != 0:
            orders.append(term.alpha.constant or _UNKNOWN_ORDER)
    return min(max(orders), 1.0)
