# MPI and PETSc from conda-forge, without root or a compiler. scripts/setup installs the rest on top of it.
#   conda env create -f environment.yml && conda activate lymph-mpi
name: lymph-mpi
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - mpich # or: openmpi>=5
  - mpi4py
  - petsc=*=real*
  - petsc4py>=3.18
  - numpy
  - scipy
  - llvmlite
  - myokit
  - nibabel
  - libblas=*=*openblas
