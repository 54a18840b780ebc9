"""Where expressions jump in space, as read from their trees."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

from fracrd.expressions.algebra import substitute
from fracrd.expressions.parser import INSIDE
from fracrd.expressions.program import AXES
from fracrd.expressions.tree import STEP_FUNCTIONS, Node, number, rewrite, symbol, symbols, walk

_INEQUALITIES = ("<", "<=", ">", ">=")
_MOST_KNOTS = 16  # each is a level set to sample; a longer table is resolved by halving every cell


@dataclass(frozen=True)
class LevelSet:
    """The surface on which `tree` is zero or, if it is `repeated`, any whole number.

    A `feature` is no jump itself, but marks a corner or a bump of another level set.
    """

    tree: Node
    repeated: bool = False
    feature: bool = False


def level_sets(trees: Sequence[Node], species: Collection[str] = (), in_time: bool = True) -> list[LevelSet]:
    """The surfaces across which the trees jump, and those on which the conditions have corners or bumps.

    They may move with the `species` that are named, and `in_time`. Those that move otherwise are left out.
    """
    varying = _varying(trees, {*AXES, *species})
    jumps = [level for node in walk(trees) for level in _jumps(node) if _varies(level.tree, varying)]
    others = {name for name in symbols(*trees) if not _is_place(name)} - {*species, "t"}
    left_out = _using([level.tree for level in jumps], others)
    jumps = [level for level in jumps if level.tree not in left_out]
    knots = [
        LevelSet(Node("-", (node.args[1], number(knot))))
        for node in walk(trees)
        if node.op == "lookup" and node in varying and is_fixed(node)
        for knot in _knots(node)
    ]
    found = features(jumps) + knots + jumps
    roots = [level.tree for level in found]
    moving = set() if in_time else _using(roots, {"t"})
    keys = _numbered(roots)[1]
    kept = [level for level in found if level.tree not in moving]
    return list({(keys[level.tree], level.repeated): level for level in kept}.values())


def features(sets: Sequence[LevelSet]) -> list[LevelSet]:
    """Where the level sets have corners or bumps, which samples of them might miss."""
    trees = [level.tree for level in sets]
    varying = _varying(
        trees, {name for name in symbols(*trees) if name != "t" and not name.startswith(INSIDE)}
    )
    found = (_feature(node) for node in walk(trees) if node in varying)
    return [LevelSet(tree, feature=True) for tree in found if tree]


def is_fixed(*trees: Node) -> bool:
    """Whether they depend on the place alone."""
    return all(map(_is_place, symbols(*trees)))


def smooth_parts(trees: Sequence[Node]) -> list[Node]:
    """The largest functions of the place and t alone that have no jump and are no polynomials in the place.

    Sums and products that contain t are taken apart, since their terms and factors often stand still.
    """
    others = symbols(*trees) - {*AXES, "t"}
    rough = _using(trees, others)
    placed = _using(trees, AXES)
    timed = _using(trees, {"t"})
    curved: set[Node] = set()
    parts = []
    for node in walk(trees):
        if rough.intersection(node.args) or (node in placed and node.op in (*STEP_FUNCTIONS, "lookup")):
            rough.add(node)
        polynomial = _is_polynomial(node, placed)
        if curved.intersection(node.args) or (node in placed and not polynomial):
            curved.add(node)
        if node in curved and node not in rough and not (polynomial and node in timed):
            parts.append(node)
    conditions = [node for node in walk(trees) if node.op in STEP_FUNCTIONS]  # a bump in these has no amount
    return [node for node in outermost(trees, [*parts, *conditions]) if node.op not in STEP_FUNCTIONS]


def simplified(node: Node, args: tuple[Node, ...]) -> Node:
    """The node with new arguments, less what the numbers among them decide."""
    if args == node.args:
        return node
    first, last = args[0], args[-1]
    if node.op == "where" and first.op == "number":
        return last if first.equals(0) else args[1]
    if (node.op == "*" and last.equals(0)) or (node.op in ("*", "/") and first.equals(0)):
        return number(0)
    if (node.op in ("+", "-") and last.equals(0)) or (node.op == "*" and last.equals(1)):
        return first
    if (node.op == "+" and first.equals(0)) or (node.op == "*" and first.equals(1)):
        return last
    new = Node(node.op, args)
    return substitute(new, {}) if all(arg.op == "number" for arg in args) else new


def conditions(trees: Sequence[Node]) -> list[Node]:
    """The parts that depend on the place alone, and are constant between their jumps."""
    varying = _varying(trees, AXES)
    return [
        node
        for node in fixed_parts(trees)
        if node.name.startswith(INSIDE) or (node.op in STEP_FUNCTIONS and not _is_coincidence(node, varying))
    ]


def fixed_parts(trees: Sequence[Node]) -> list[Node]:
    """Every part that depends on the place and on nothing else, arguments first."""
    names: dict[Node, frozenset[bool]] = {}
    for node in walk(trees):
        own = [_is_place(node.name)] if node.op == "symbol" else []
        names[node] = frozenset(own).union(*(names[arg] for arg in node.args))
    return [node for node, kinds in names.items() if kinds == {True}]


def outermost(trees: Sequence[Node], parts: Collection[Node]) -> list[Node]:
    """Those of the parts that the trees use other than within another of them."""
    parts = set(parts)
    reached = set(trees)
    ordered = list(walk(trees))
    for node in reversed(ordered):
        if node in reached and node not in parts:
            reached.update(node.args)
    return [node for node in ordered if node in reached and node in parts]


def with_conditions(tree: Node) -> Node:
    """The same function, with where(a, …) written as where(|a| > 0, …) if a is not already a condition."""
    varying = _varying([tree], AXES)

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if node.op == "where" and node.args[0] in varying:
            args = Node(">", (Node("abs", args[:1]), number(0))), *args[1:]
        return Node(node.op, args) if args else node

    return rewrite(tree, rule)


def has_samples(trees: Sequence[Node]) -> bool:
    """Whether they read a table or an image by the place. Its samples may be finer than the mesh."""
    return any(node.op == "lookup" for node in _varying(trees, AXES))


def name_samples(trees: Sequence[Node]) -> tuple[list[Node], dict[str, Node]]:
    """The trees with a symbol for each function of the place that reads samples, and those functions."""
    parts = [part for part in outermost(trees, fixed_parts(trees)) if has_samples([part])]
    names = {part: f"samples:{k}" for k, part in enumerate(parts)}

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        return symbol(names[node]) if node in names else Node(node.op, args) if args else node

    return [rewrite(tree, rule) for tree in trees], {name: part for part, name in names.items()}


def has_jumps(tree: Node) -> bool:
    """Whether values at the nodes would misplace some of the expression's amount."""
    return tree in parts_with_jumps(tree)


def parts_with_jumps(tree: Node) -> set[Node]:
    """All those of which `has_jumps` is true."""
    varying = _varying([tree], AXES)
    fixed = set(fixed_parts([tree]))
    found = set(conditions([tree]))
    for node in walk([tree]):
        tests_a_value = node.op == "where" and node.args[0] in varying and node.args[0] in fixed
        if tests_a_value or (node.op == "lookup" and node in varying) or found.intersection(node.args):
            found.add(node)
    return found


def structure(trees: Sequence[Node]) -> Hashable:
    """A key that is equal for trees that are built alike."""
    keys, index = _numbered(trees)
    return keys, tuple(index[tree] for tree in trees)


def _numbered(trees: Sequence[Node]) -> tuple[Hashable, dict[Node, int]]:
    """The distinct operations, and a number for each node that is equal for nodes that are built alike."""
    numbers: dict[Hashable, int] = {}
    index: dict[Node, int] = {}
    for node in walk(trees):
        key = node.op, node.value, node.name, node.samples, node.slopes, *(index[arg] for arg in node.args)
        index[node] = numbers.setdefault(key, len(numbers))
    return tuple(numbers), index


def _knots(lookup: Node) -> list[float]:
    """Where a table has corners: all its points if it is short, or else the first few that it jumps at."""
    assert lookup.args[0].samples
    points, *others = lookup.args[0].samples.axes
    if len(points) > _MOST_KNOTS:
        points = points[1:][points[1:] == points[:-1]]
    return [] if others else points[:_MOST_KNOTS].tolist()


def _jumps(node: Node) -> list[LevelSet]:
    """Smooth surfaces are the easiest to follow, so a = b is taken apart.

    |a| = b gives two surfaces, a min or a max one for each argument, and a product one for each factor.
    """
    if node.op == "floor":
        return [LevelSet(node.args[0], repeated=True)]
    if node.op not in (*_INEQUALITIES, "sign", "where"):
        return []
    found = []
    pending = [node.args if node.op in _INEQUALITIES else (node.args[0], number(0))]
    while pending:
        a, b = pending.pop()
        if a.op == "number" or b.op == "abs":
            a, b = b, a
        if a.op == "abs":
            found += [LevelSet(Node(op, (a.args[0], b))) for op in "-+"]
        elif a.op in ("min", "max") and b.op == "number":
            pending += [(arg, b) for arg in a.args]
        elif a.op == "*" and b.equals(0):
            pending += [(factor, b) for factor in a.args]
        else:
            found.append(LevelSet(a if b.equals(0) else Node("-", (a, b))))
    return found


def _feature(node: Node) -> Node | None:
    """What is zero at a function's corner, or within a bump or a front that may be narrower than a cell."""
    if node.op in ("min", "max"):
        return Node("-", node.args)
    if node.op == "exp":
        return Node("+", (node.args[0], number(1)))
    return node.args[0] if node.op in ("abs", "tanh", "erf", "erfc", "cosh") else None


def _varying(trees: Sequence[Node], names: Collection[str]) -> set[Node]:
    """The parts that change with these names other than by jumps."""
    varying: set[Node] = set()
    for node in walk(trees):
        args = () if node.op in STEP_FUNCTIONS else node.args[node.op == "where" :]
        if (node.op == "symbol" and node.name in names) or varying.intersection(args):
            varying.add(node)
    return varying


def _using(trees: Sequence[Node], names: Collection[str]) -> set[Node]:
    """The parts that contain any of these symbols."""
    found: set[Node] = set()
    for node in walk(trees):
        if (node.op == "symbol" and node.name in names) or found.intersection(node.args):
            found.add(node)
    return found


def _is_polynomial(node: Node, placed: set[Node]) -> bool:
    """Whether the operation keeps a polynomial in the place one, of a degree that Gauss's rules cope with."""
    if node.op == "^":
        return node.args[1].op == "number" and node.args[1].value in range(5)
    return node.op in ("symbol", "+", "-", "*", "neg") or (node.op == "/" and node.args[1] not in placed)


def _varies(tree: Node, varying: set[Node]) -> bool:
    return tree in varying or (tree.op in ("-", "+") and bool(varying.intersection(tree.args)))


def _is_coincidence(node: Node, varying: set[Node]) -> bool:
    """A test such as x == 0 picks out nodes, and has no volume."""
    return node.op in ("==", "!=") and bool(varying.intersection(node.args))


def _is_place(name: str) -> bool:
    return name in AXES or name.startswith(INSIDE)
