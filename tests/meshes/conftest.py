"""Tests that take `comm` are collective. test_parallel.py runs them again under mpirun."""

import inspect
from dataclasses import dataclass

import basix
import gmsh
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from mpi4py import MPI


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if "comm" in inspect.signature(item.function).parameters]


@pytest.fixture
def folder(comm, tmp_path_factory):
    """One folder for all ranks, with an awkward name."""
    path = None
    if comm.rank == 0:
        path = tmp_path_factory.mktemp("mesh") / "données 2"
        path.mkdir()
    return comm.bcast(path)


@pytest.fixture
def write_msh(comm, folder):
    """Has Gmsh mesh a script with the given Mesh.* options, and returns the file."""

    def write(script, dimension=2, name="mesh.msh", partitions=0, **options):
        if comm.rank == 0:
            (folder / "source.geo").write_text(script + "\n")
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            try:
                gmsh.option.setNumber("General.Terminal", 0)
                gmsh.open(str(folder / "source.geo"))
                for key, value in options.items():
                    gmsh.option.setNumber(f"Mesh.{key}", value)
                gmsh.model.mesh.generate(dimension)
                if partitions:
                    gmsh.model.mesh.partition(partitions)
                gmsh.write(str(folder / name))
            finally:
                gmsh.finalize()
        comm.barrier()
        return folder / name

    return write


@pytest.fixture
def write(comm, folder):
    """Writes a file from its text, or by a function of its path, and returns the path."""

    def write(name, content):
        if comm.rank == 0:
            content(folder / name) if callable(content) else (folder / name).write_text(content)
        comm.barrier()
        return folder / name

    return write


@dataclass
class Quadrature:
    """Finite elements in plain NumPy on the whole mesh, which spares a compilation for each element."""

    points: np.ndarray
    weights: np.ndarray
    basis: scipy.sparse.csr_array
    mass: scipy.sparse.csc_array
    stiffness: scipy.sparse.csc_array

    def eigenvalues(self, count):
        start = np.random.default_rng(0).random(self.mass.shape[0])
        return np.sort(scipy.sparse.linalg.eigsh(self.stiffness, count, self.mass, sigma=-1e-3, v0=start)[0])

    def eigenfunction_error(self, function, eigenvalue):
        """The L² error of the solution of u − Δu = (1 + λ) φ, which is φ."""
        exact = function(*self.points.T)
        load = (1 + eigenvalue) * self.basis.T @ (self.weights * exact)
        solution = scipy.sparse.linalg.spsolve(self.mass + self.stiffness, load)
        return np.sqrt(self.weights @ (self.basis @ solution - exact) ** 2)


@pytest.fixture
def quadrature():
    def build(space):
        mesh, comm, index_map = space.mesh, space.mesh.comm, space.dofmap.index_map
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        dofs = np.concatenate(comm.allgather(numbers[space.dofmap.list]))
        nodes = np.concatenate(comm.allgather(mesh.geometry.x[mesh.geometry.dofmaps[0]]))
        geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        element = space.element.basix_element
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * element.degree + 2 * geometry.degree)

        shape, table = geometry.tabulate(1, points)[..., 0], element.tabulate(1, points)[..., 0]
        tangents = np.einsum("tqn,cnx->cqtx", shape[1:], nodes)
        metric = tangents @ tangents.mT
        weights = weights * np.sqrt(np.linalg.det(metric))
        blocks = np.einsum(
            "cq,cqst,sqi,tqj->cij", weights, np.linalg.inv(metric), table[1:], table[1:], optimize=True
        )

        def sparse(*triplets):
            values, rows, columns = (array.ravel() for array in np.broadcast_arrays(*triplets))
            return scipy.sparse.csc_array((values, (rows, columns)))

        basis = sparse(table[0], np.arange(weights.size).reshape(*weights.shape, 1), dofs[:, None])
        mass = (basis.T @ (weights.reshape(-1, 1) * basis)).tocsc()
        stiffness = sparse(blocks, dofs[:, :, None], dofs[:, None])
        return Quadrature((shape[0] @ nodes).reshape(-1, 3), weights.ravel(), basis, mass, stiffness)

    return build


@pytest.fixture
def facet_counts(comm):
    return lambda domain: {name: comm.allreduce(len(facets)) for name, facets in domain.boundaries.items()}
