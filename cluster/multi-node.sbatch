#!/bin/bash
# Several nodes, one worker per task. Submit from a folder that all nodes see, in an environment with largecommot.
#SBATCH --job-name=largecommot
#SBATCH --nodes=2               # EDIT
#SBATCH --ntasks-per-node=2     # EDIT. For GPUs, also add --gpus-per-task=1
#SBATCH --time=01:00:00         # EDIT
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

JOB=${JOB:-"laplace --cells 1000000 --points 200"}   # EDIT: the source and the targets
INTERFACE=${INTERFACE:-ib0}                          # EDIT: the cluster's private network

# Anyone who reaches a Dask port could run code as you, so every connection needs this job's key. The folder is
# yours alone, and goes when the job ends. A requeued job must not find the address of its earlier scheduler there.
private=$PWD/private-$SLURM_JOB_ID
rm -rf "$private"
mkdir -m 700 "$private"
trap 'rm -rf "$private"' EXIT
# Slurm signals every process of the job. This shell waits while the command writes the points so far.
trap 'exit 143' TERM
(umask 077; openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=largecommot \
    -keyout "$private/key.pem" -out "$private/cert.pem" 2>"$private/log") || { cat "$private/log"; exit 1; }
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/cert.pem
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done

scheduler=$private/scheduler.json
dask scheduler --scheduler-file "$scheduler" --protocol tls --interface "$INTERFACE" --port 0 \
    --dashboard-address 127.0.0.1:8787 &
# Without --dashboard-address a worker serves HTTP on every interface, even under --no-dashboard.
srun --kill-on-bad-exit=0 --wait=0 dask worker --scheduler-file "$scheduler" --protocol tls --interface "$INTERFACE" \
    --nthreads 1 --memory-limit 0 --no-dashboard --dashboard-address 127.0.0.1:0 --death-timeout 120 &

# When this ends, Slurm stops the scheduler and the workers with the job.
largecommot curve $JOB --scheduler "$scheduler" --checkpoint checkpoint --out curve.csv --plot curve.png
