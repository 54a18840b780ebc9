"""Shapes, mesh files and named boundaries. Only the error is public."""


class MeshError(ValueError):
    """A mesh, boundary name or point that cannot be used. Every rank raises the same one."""


__all__ = ["MeshError"]
