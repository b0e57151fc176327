#!/bin/bash
# Several nodes, one worker per task. Submit it from a folder that all nodes see.
# The checkpoint keeps each point, and the counts of a large store, so a requeued job does only what is missing.
#SBATCH --job-name=bands        # EDIT: it names the checkpoint and the outputs
#SBATCH --nodes=2               # EDIT
#SBATCH --ntasks-per-node=2     # EDIT: one worker for each core. For GPUs, also add --gpus-per-task=1
#SBATCH --mem-per-cpu=1500M     # EDIT: a worker needs 300 MB, and about 200 bytes for each cell of a source
#SBATCH --time=01:00:00         # EDIT
#SBATCH --signal=B:USR1@120     # Two minutes before that limit, the results so far are written.
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

# EDIT: make `largecommot` and `dask` available, unless the environment that you submit from has them. For example:
# source "$HOME/venvs/largecommot/bin/activate"

JOB=${JOB:-"bands.npy --each column --points 200"}   # EDIT: the sources and the targets. All nodes must see a store.
INTERFACE=${INTERFACE:-ib0}         # EDIT: the cluster's private network
NAME=${NAME:-$SLURM_JOB_NAME}       # EDIT, or submit with --job-name. Two jobs in one folder need two names.
CHECKPOINT=${CHECKPOINT:-$NAME-kept}   # EDIT: a job that is submitted again resumes from it
OUT=${OUT:-$NAME.csv}               # EDIT
PLOT=${PLOT:-$NAME.png}             # EDIT

# Anyone who reaches a Dask port could run code as you, so every connection needs this job's key. The folder is
# yours alone, and goes when the job ends. A requeued job must not find the address of its earlier scheduler there.
private=$PWD/private-$SLURM_JOB_ID
rm -rf "$private"
mkdir -m 700 "$private"
trap 'rm -rf "$private"' EXIT
trap 'exit 143' TERM USR1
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

largecommot curve $JOB --scheduler "$scheduler" --checkpoint "$CHECKPOINT" --out "$OUT" --plot "$PLOT" &
command=$!
# SIGTERM reaches every process, but the warning only this shell, which passes it on. A signal cuts a wait short, so
# the shell waits again while the command writes. After that, Slurm stops the scheduler and the workers with the job.
trap 'kill -USR1 $command 2>/dev/null || true' USR1
trap true TERM
status=0
wait $command || status=$?
while kill -0 $command 2>/dev/null; do
    wait $command || status=$?
done
exit $status
