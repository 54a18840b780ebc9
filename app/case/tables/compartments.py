"""The keys of a species that say where it lives, and how it crosses interfaces."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from fracrd.case.tables.base import KeyFault, Positive, Table
from fracrd.case.tables.transport import TransportKeys
from fracrd.case.values import OfSolution, OfSpace
from fracrd.errors import InputError


def _groups(value: Any) -> tuple[str, ...]:
    names = value if isinstance(value, list) else [value]
    if not names or any(type(name) not in (str, int) or not str(name).strip() for name in names):
        raise InputError('needs the name of a group of the mesh, or a list of them: ["core", "shell"]')
    return tuple(dict.fromkeys(str(name).strip() for name in names))


Groups = Annotated[tuple[str, ...], BeforeValidator(_groups)]


class InterfaceTable(Table):
    synonyms = dict.fromkeys(["P", "p", "conductance", "transfer", "flux"], "permeability")
    permeability: OfSolution
    """P in the flux P (g_a/S_a − g_b/S_b) from side a to side b, where g is what moves and S the partition.
    An expression in x, y, z, t, the pools and the species that live on the interface."""

    @model_validator(mode="after")
    def _not_negative(self) -> Self:
        if (self.permeability.constant or 0) < 0:
            raise KeyFault("permeability", f"must not be negative, but is {self.permeability.constant:g}")
        return self


class CompartmentKeys(TransportKeys):
    synonyms = {
        **dict.fromkeys(["compartment", "region", "regions", "subdomain", "surface", "where"], "domain"),
        **dict.fromkeys(["pool", "size"], "volume"),
        **dict.fromkeys(["solubility", "partition_coefficient"], "partition"),
        **dict.fromkeys(["membrane", "permeability"], "interface"),
        **TransportKeys.synonyms,
    }
    domain: Groups | None = None
    """Where the species lives: a cell group, a list of them, or one boundary or interface. By default it is
    the whole mesh."""
    volume: Positive | None = None
    """Makes the species a well-mixed pool of this volume, which has no transport and no boundaries."""
    partition: OfSpace | None = None
    """The partition coefficient S, which may jump between cell groups (1). Where no membrane lies between
    them, what moves is in proportion to S."""
    interface: dict[str, InterfaceTable] = {}
    """The membranes within the species' domain: `interface.core-shell = { permeability = 0.1 }`."""

    @model_validator(mode="before")
    @classmethod
    def _a_pool_stands_still(cls, table: Any) -> Any:
        if not isinstance(table, dict) or "volume" not in table:
            return table
        if "domain" in table:
            raise KeyFault("volume", "give either a domain on the mesh, or the volume of a well-mixed pool")
        for key in (*TransportKeys.model_fields, "partition", "interface"):
            if table.get(key):
                raise KeyFault(
                    key,
                    "volume makes the species a well-mixed pool, which has no transport and no boundaries; "
                    "leave out one of the two keys, and state an exchange in [[reactions]]",
                )
        return {"diffusivity": 0} | table

    @model_validator(mode="after")
    def _positive_partition(self) -> Self:
        if self.partition and self.partition.constant is not None and self.partition.constant <= 0:
            raise KeyFault("partition", f"must be above 0, not {self.partition.constant:g}")
        return self
