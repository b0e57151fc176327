#!/bin/bash
# One node, one worker per GPU (or per core, without GPUs). Submit from an environment where largecommot is installed.
# A requeued or resubmitted job resumes from the checkpoint.
#SBATCH --job-name=largecommot
#SBATCH --gres=gpu:2            # EDIT, or delete for a CPU job
#SBATCH --cpus-per-task=2       # EDIT
#SBATCH --time=01:00:00         # EDIT
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

JOB=${JOB:-"laplace --cells 1000000 --points 200"}   # EDIT: the source and the targets

# exec lets Slurm's SIGTERM reach the command, which then writes the points so far.
exec largecommot curve $JOB --workers auto --checkpoint checkpoint --out curve.csv --plot curve.png
