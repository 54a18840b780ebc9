"""The mesh that a case asks for."""

from mpi4py import MPI

from fracrd.case.image_mesh import load_file
from fracrd.case.tables.mesh import AXIS_COUNTS, MeshTable
from fracrd.errors import InputError
from fracrd.expressions.program import AXES
from fracrd.meshes import MeshError
from fracrd.meshes.domain import Domain
from fracrd.meshes.reading.files import BoundaryFileError, share_mesh
from fracrd.meshes.refinement import FirstMesh
from fracrd.meshes.shapes.building import build_shape
from fracrd.meshes.symmetry import with_symmetry
from fracrd.parallel import blame, warn


def build_domain(settings: MeshTable, comm: MPI.Comm) -> Domain:
    domain = _read_or_build(settings, comm)
    if settings.symmetry:
        with blame("mesh.symmetry"):
            domain = with_symmetry(domain, settings.symmetry)
    for warning in domain.warnings:
        warn(comm, warning)
    return domain


def first_mesh(settings: MeshTable, domain: Domain) -> FirstMesh:
    """The domain of these settings, ready to be refined."""
    if settings.file or settings.shape in AXIS_COUNTS:
        return FirstMesh(domain)
    return FirstMesh(domain, min(settings.layers.values(), default=settings.size[0]))


def _read_or_build(settings: MeshTable, comm: MPI.Comm) -> Domain:
    if settings.file:
        try:
            return share_mesh(comm, settings.file, lambda: load_file(settings))
        except MeshError as error:
            key = "boundary_file" if isinstance(error, BoundaryFileError) else "file"
            raise InputError(f"mesh.{key}: {error}") from None
    periodic = tuple(sorted({AXES.index(axis) for axis in settings.periodic}))
    with blame("mesh"):
        return build_shape(
            comm,
            str(settings.shape),
            settings.size,
            settings.cells,
            settings.degree,
            periodic,
            settings.origin,
            settings.layers,
        )
