#!/bin/bash
# One node, one worker per GPU (or per core, without GPUs).
# A requeued or resubmitted job resumes from the checkpoint.
#SBATCH --job-name=curve        # EDIT: it names the checkpoint and the outputs
#SBATCH --gres=gpu:2            # EDIT, or delete for a CPU job
#SBATCH --cpus-per-task=2       # EDIT
#SBATCH --mem-per-cpu=1500M     # EDIT: a worker needs 300 MB, and about 200 bytes for each cell of a source
#SBATCH --time=01:00:00         # EDIT
#SBATCH --signal=B:USR1@120     # Two minutes before that limit, the results so far are written.
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

# EDIT: make `largecommot` available, unless the environment that you submit from has it. For example:
# source "$HOME/venvs/largecommot/bin/activate"

JOB=${JOB:-"laplace --cells 1000000 --points 200"}   # EDIT: the source and the targets
NAME=${NAME:-$SLURM_JOB_NAME}       # EDIT, or submit with --job-name. Two jobs in one folder need two names.
CHECKPOINT=${CHECKPOINT:-$NAME-kept}   # EDIT: a job that is submitted again resumes from it
OUT=${OUT:-$NAME.csv}               # EDIT
PLOT=${PLOT:-$NAME.png}             # EDIT

# exec lets Slurm's signals reach the command, which then writes the points so far.
exec largecommot curve $JOB --workers auto --checkpoint "$CHECKPOINT" --out "$OUT" --plot "$PLOT"
