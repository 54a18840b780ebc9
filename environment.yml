# Everything that fracrd, its tests and its checks need. `./with-env` creates it,
# and reads one package a line, without spaces or quotes.
name: fracrd
channels:
  - conda-forge
dependencies:
  - python=3.12
  # Finite elements and solvers
  - fenics-dolfinx=0.11.0
  - petsc4py=3.25.4
  - mpich=5.0.1
  - mpi4py=4.1.2
  - h5py=3.16.0=mpi_mpich*
  - libblas=3.11.0=*openblas  # with BLIS, the other choice, MUMPS is 3 times slower
  - numba=0.68.0
  - numpy=2.5.4
  - scipy=1.18.1
  - python-gmsh=4.15.2
  - meshio=5.3.5
  - scikit-image=0.26.0
  # Cases and the command line
  - click=8.5.0
  - pydantic=2.14.1
  - rich=15.0.0
  - tomli-w=1.2.0
  # Measurements and notebooks
  - charset-normalizer=3.5.2
  - ipykernel=7.4.0
  - openpyxl=3.1.5
  - pillow=12.3.0
  - python-dateutil=2.9.0.post0
  - python-libsbml=5.21.1
  - tifffile=2026.9.20
  # Pictures
  - imageio-ffmpeg=0.6.0
  - matplotlib-base=3.11.2
  - mesalib=26.2.3  # draws with no display and no GPU
  - pyvista=0.49.0
  - vtk=9.7.0
  - sqlite=3.53.4  # for VTK; left free, the solver takes a release that overwrites libsqlite
  # Installing, tests and checks
  - pip=26.2.1
  - setuptools=84.0.0
  - hypothesis=6.170.1
  - mpmath=1.4.1
  - mypy=1.20.0
  - myst-parser=5.0.0
  - nbclient=0.11.0
  - pytest=9.1.1
  - pytest-xdist=3.8.0
  - ruff=0.16.9
  - sphinx=9.1.0
  - pip:
      # No build on conda-forge shares its c-blosc2 with the ADIOS2 that DOLFINx needs.
      - imagecodecs==2026.11.11
