"""Keeping the amounts of several compartments where a solve is not exact.

The sum of a species' equations over a closed piece of its mesh holds no transport, so it is known to
rounding. What a solve misses of those sums is added in proportion to |u|, as in `Conservation`. Since each
sum then holds, so does every total that the model conserves.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fracrd.fem.coupling.problem import CoupledProblem
from fracrd.fem.newton.local import LocalSystem
from fracrd.fem.space.connected import connected_pieces
from fracrd.fem.terms.term import Blocks
from fracrd.meshes.rows import components


class Amounts:
    """There is one for each closed piece of each species. All methods are collective."""

    def __init__(self, problem: CoupledProblem, systems: Sequence[LocalSystem]) -> None:
        self._members = problem.members
        self._systems = systems
        self._comm = problem.comm
        labels = np.full(problem.layout.size, -1)
        count = 0
        for member in self._members:
            pool = member.compartment.place.kind == "pool"
            for row, species in enumerate(member.problem.model.species[: member.own]):
                if member.problem.transport.conserves(row) and (pool or not species.steady):
                    pieces = connected_pieces(member.problem.space)
                    labels[problem.layout.parts[member.owners[row]]] = count + pieces.labels
                    count += pieces.count
        self._count, labels = _closed(problem, count, labels)
        self._labels = labels
        closed = np.flatnonzero(labels >= 0)
        self._pieces = sparse.csr_array(
            (np.ones(len(closed)), (labels[closed], closed)), (self._count, len(labels))
        )
        self._local_labels = [member.local(labels + 1.0).astype(np.intp) - 1 for member in self._members]

    def note(self, blocks: Sequence[Blocks]) -> None:
        """Take the column sums of each member's blocks, which have no transport."""
        self._sums = []
        for member, labels, own in zip(self._members, self._local_labels, blocks, strict=True):
            sums, ones = member.problem.space.mass.createVecs()
            ones.set(1.0)
            entries = []
            for (i, j), block in own.items():
                block.multTranspose(ones, sums)
                nodes = np.flatnonzero((sums.array_r != 0) & (labels[i] >= 0))
                entries.append((labels[i, nodes], j * member.shape[1] + nodes, sums.array_r[nodes]))
            rows, places, values = (np.concatenate(column) for column in zip(*entries, strict=True))
            columns = labels.ravel()[places]
            pairs, which = np.unique(np.column_stack([rows, columns]), axis=0, return_inverse=True)
            self._sums.append(
                (pairs.T, sparse.csr_array((values, (which, places)), (len(pairs), labels.size)))
            )

    def restore(self, solution: np.ndarray) -> None:
        """Correct a solution for the members' last residuals."""
        count = self._count
        loads, shapes = np.zeros((2, len(solution)))
        for member, system in zip(self._members, self._systems, strict=True):
            member.add_to(loads, system.residual.without_transport)
            if member.compartment.place.kind == "pool":
                shapes[member.part] = 1
            else:
                shapes[member.part] = abs(
                    system.residual.iterate[: member.own].ravel() - solution[member.part]
                )
        # The equations' matrix, then their right side, and last a column for the label −1.
        table = np.zeros((count, count + 2))
        table[:, count] = self._pieces @ loads
        for member, ((rows, columns), sums) in zip(self._members, self._sums, strict=True):
            table[:, count] -= np.bincount(rows, sums @ member.local(solution).ravel(), count)
            table[rows, columns] += sums @ member.local(shapes).ravel()
        self._comm.Allreduce(MPI.IN_PLACE, table)
        solution += np.append(_solved(table[:, :count], table[:, count]), 0)[self._labels] * shapes


def _closed(problem: CoupledProblem, count: int, labels: np.ndarray) -> tuple[int, np.ndarray]:
    """Join the pieces that are in perfect contact, and number those that have no prescribed value.

    Any other unknown has the label −1.
    """
    comm = problem.comm
    if contacts := problem.contacts:
        links = np.column_stack([labels[contacts.followers], contacts.of_leaders(labels).astype(int)])
        links = np.unique(links[links[:, 0] >= 0], axis=0)
        count, joined = components(count, np.concatenate(comm.allgather(links)))
        labels = np.append(joined, -1)[labels]
    closed = comm.allreduce(np.bincount(labels[problem.prescribed] + 1, minlength=count + 1))[1:] == 0
    return int(closed.sum()), np.append(np.where(closed, np.cumsum(closed) - 1, -1), -1)[labels]


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """An amount that is 0 everywhere stays so, and all do if the equations are singular."""
    found = np.zeros(len(right))
    present = np.flatnonzero(abs(matrix.diagonal()) > 1e-300)
    diagonal = matrix.diagonal()[present]
    scaled = matrix[np.ix_(present, present)] / diagonal
    if np.isfinite(scaled).all() and np.linalg.slogdet(scaled)[0]:
        found[present] = np.linalg.solve(scaled, right[present]) / diagonal
    return found
