#!/bin/bash
#SBATCH --job-name=fe-refuge
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --time=01:00:00
#SBATCH --requeue
#
# Submit from the project's folder: sbatch mpi_examples/job.slurm
# A job that was cut short resumes from its checkpoint, so keep --out the same.
# docs/clusters.md tells how to use a cluster's own DOLFINx and MPI.
set -euo pipefail

export OMP_NUM_THREADS=1
./run mpirun -n "$SLURM_NTASKS" fe-refuge solve mpi_examples/lake.toml \
    --set solver.tolerance=1e-4 --format xdmf --out results/lake
