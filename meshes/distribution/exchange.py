"""Moving rows of arrays between ranks."""

import math

import numpy as np
from mpi4py import MPI


def share(comm: MPI.Comm, count: int) -> tuple[int, int]:
    """This rank's start and stop when `count` items are dealt out in equal runs."""
    return count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size


class Route:
    """Takes row i of an array to rank `ranks[i]`, and brings one answer back for each row."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        return self._swap(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        arrived = self._swap(rows, self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _swap(self, rows: np.ndarray, outgoing: np.ndarray, incoming: np.ndarray) -> np.ndarray:
        width = math.prod(rows.shape[1:])
        arrived = np.empty((incoming.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), outgoing * width], [arrived, incoming * width])
        return arrived


def first_index(comm: MPI.Comm, count: int) -> int:
    """Where this rank's `count` items start, if those of all ranks are numbered in rank order."""
    return MPI.Intracomm(comm).scan(count) - count


def fetch_rows(comm: MPI.Comm, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`table[wanted]`, where the table is every rank's `rows` joined in rank order."""
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    route = Route(comm, np.searchsorted(starts, wanted, side="right") - 1)
    return route.reply(rows[route.send(wanted) - starts[comm.rank]])


def rows_by_key(comm: MPI.Comm, keys: np.ndarray, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted key, the sorted rows of integers that all ranks have for it, filled up with −1."""
    table = Route(comm, keys % comm.size).send(np.column_stack([keys, rows]))
    table = table[np.lexsort(table.T[::-1])]
    route = Route(comm, wanted % comm.size)
    asked = route.send(wanted)
    starts = np.searchsorted(table[:, 0], asked)
    stops = np.searchsorted(table[:, 0], asked, "right")
    places = starts[:, None] + np.arange(comm.allreduce((stops - starts).max(initial=1), MPI.MAX))
    padded = np.vstack([table[:, 1:], np.full(rows.shape[1], -1)])
    return route.reply(padded[np.where(places < stops[:, None], places, -1)])
