# The conda-forge route, which is untested. From this folder: conda env create -f environment.yml
name: invopt
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py>=3.23.5
  - slepc4py
  - mpi4py
  - mpich
  - c-compiler
  - h5py>=3.10
  - matplotlib-base>=3.8
  - netcdf4>=1.6
  - numpy>=2.0
  - openpyxl>=3.1
  - rich>=13
  - scipy>=1.15
  - threadpoolctl>=3.5
  - xlrd>=2.0
  - pip
  - pip:
      - --editable .[dev]
