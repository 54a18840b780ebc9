"""Mechanical dispersion in a porous medium, as a part of the diffusivity."""

from collections.abc import Mapping, Sequence

from fracrd.expressions.algebra import substitute
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import parse
from fracrd.model.transport import Tensor

_AT_REST = 1e-300  # added to |v|², so that v vᵀ/|v| and its derivatives are 0 where nothing flows


def with_dispersion(
    diffusivity: Formula | Tensor, velocity: Sequence[Formula], dispersivity: Sequence[Formula]
) -> Formula | Tensor:
    """d + a_T |v| I + (a_L − a_T) v vᵀ/|v|, for the longitudinal a_L and the transverse a_T."""
    axes = range(len(velocity))
    parts = {f"v{i}": component for i, component in enumerate(velocity)}
    parts |= {"along": dispersivity[0], "across": dispersivity[-1]}
    parts["speed"] = _composed(f"sqrt({' + '.join(f'{{v{i}}}*{{v{i}}}' for i in axes)} + {_AT_REST})", parts)

    def entry(i: int, j: int) -> Formula:
        text = f"({{along}} - {{across}})*{{v{min(i, j)}}}*{{v{max(i, j)}}}/{{speed}}"
        if i == j:
            text = "{along}*{speed}" if len(axes) == 1 else f"{{across}}*{{speed}} + {text}"
        if isinstance(diffusivity, Formula):
            return _composed("{d} + " * (i == j) + text, parts | {"d": diffusivity})
        return _composed("{d} + " + text, parts | {"d": diffusivity[i][j]})

    return entry(0, 0) if len(axes) == 1 else tuple(tuple(entry(i, j) for j in axes) for i in axes)


def _composed(pattern: str, parts: Mapping[str, Formula]) -> Formula:
    """The formula in which each {name} of the pattern stands for a part."""
    tree = parse(pattern.format_map({name: name for name in parts}))
    text = pattern.format_map({name: f"({part.text})" for name, part in parts.items()})
    return Formula(text, substitute(tree, {name: part.tree for name, part in parts.items()}))
