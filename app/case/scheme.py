"""Which scheme a case prefers, and the keys that ask for another."""

from fracrd.case.tables.base import KeyFault
from fracrd.case.tables.time import MemoryTable, TimeTable
from fracrd.model.model import Model
from fracrd.model.start import in_nonlinear_fluxes


def preferred_scheme(model: Model, time: TimeTable, memory: MemoryTable, own_kappa: bool) -> str:
    """`bdf` is the variable stepper. The paper's two schemes need equal steps and one power law a species."""
    if time.step is None:
        obstacle = "needs equal steps; give time.step in place of time.tolerance, or leave this key out"
    elif feature := _beyond_the_paper(model):
        obstacle = f"belongs to the paper's schemes, which have no {feature}; leave this key out"
    else:
        varying = next((one.name for one in model.species if not one.fixed_transport(model.names)), None)
        if varying and time.scheme == "stabilized":
            cause = (
                f'needs a fixed matrix, but the flux of {varying} changes with time or species; use "newton"'
            )
            raise KeyFault("time.scheme", cause)
        of_the_paper = time.scheme or time.start == "paper" or memory.method == "direct"
        if in_nonlinear_fluxes(model) and not (of_the_paper or memory.modes or memory.window):
            return "bdf"  # which divides the first steps, and so keeps the second order
        exchanges = _exchange_at_boundary(model) and not (own_kappa or time.start == "paper")
        return time.scheme or ("newton" if model.caputo or varying or exchanges else "stabilized")
    asked = {
        "time.scheme": time.scheme == "stabilized",
        "time.start": time.start == "paper",
        "memory.method": memory.method == "direct",
        "memory.modes": memory.modes,
        "memory.window": memory.window,
    }
    for key in filter(asked.get, asked):
        raise KeyFault(key, obstacle)
    return "bdf"


def _exchange_at_boundary(model: Model) -> bool:
    """Whether two species' boundary fluxes use the same species. Their κ terms would not keep their sum."""
    used = [
        set(model.names) & set().union(*(side.flux.names for side in one.boundary.values() if side.flux))
        for one in model.species
    ]
    return sum(map(len, used)) > len(set().union(*used))


def _beyond_the_paper(model: Model) -> str:
    for species in model.species:
        if species.power_law is None:
            return f"such memory or removal as that of {species.name}"
    return "events" if model.events else ""
