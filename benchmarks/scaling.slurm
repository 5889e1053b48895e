#!/bin/bash
# An example: sbatch benchmarks/scaling.slurm, from the root of the checkout.
#SBATCH --job-name=nwplmm-scaling
#SBATCH --nodes=4
#SBATCH --ntasks=256
#SBATCH --exclusive
#SBATCH --time=01:00:00

# Load a DOLFINx that was built on the cluster's MPI. Run `./run true` once on a login node first.
spack env activate fenicsx

./run python benchmarks/scaling.py --launcher "srun --cpu-bind=cores -n" \
  --ranks 16 32 64 128 256 --cells 80000000 --cells-per-rank 500000
