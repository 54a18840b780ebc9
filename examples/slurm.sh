#!/usr/bin/env bash
#SBATCH --job-name=fracrd
#SBATCH --ntasks=8
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@300
#
# A run of any length, as a chain of jobs. From the checkout:
#
#     sbatch examples/slurm.sh CASE DIR [--set KEY=VALUE]...
#
# Five minutes before the time limit Slurm sends SIGUSR1 to the ranks. They write a checkpoint and stop,
# and this script submits itself again. Put Slurm's options above, where every job of the chain finds them.
set -euo pipefail

wrapper=${FRACRD_WRAPPER:-./with-env} # `env` if fracrd is on the PATH already
max_jobs=${FRACRD_MAX_JOBS:-20}
job=${FRACRD_JOB:-1}

finish() { echo "slurm.sh: $2" >&2; exit "$1"; }
[[ $# -ge 2 && $2 != -* ]] || finish 2 "usage: sbatch slurm.sh CASE DIR [--set KEY=VALUE]..."
[[ $max_jobs =~ ^[1-9][0-9]*$ ]] || finish 2 "FRACRD_MAX_JOBS must be a positive whole number: $max_jobs"
case=$1 folder=$2
shift 2

# The run's status and its steps so far.
progress() {
    "$wrapper" python -c '
import json, sys
try:
    info = json.load(open(sys.argv[1]))
    print(info["status"], info["steps"])
except (OSError, ValueError, KeyError):
    print("absent", 0)' "$folder/run.json"
}

state=$(progress)
before=${state#* }
if [[ -e $folder/case.toml ]]; then command=(resume "$folder"); else command=(run "$case" --out "$folder"); fi

# scancel sends SIGTERM to this shell too. The trap keeps the job alive while the ranks write their checkpoint.
cancelled=false code=0
trap 'cancelled=true' TERM
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" "$wrapper" fracrd "${command[@]}" "$@" || code=$?
state=$(progress)
status=${state% *} steps=${state#* }

if [[ $code == 0 && $status == finished ]]; then
    finish 0 "finished after $steps steps"
fi
[[ $code != 0 ]] || code=1
if $cancelled || [[ $code == 143 ]]; then
    finish $code "not resubmitted: cancelled at step $steps"
elif [[ $status != stopped || $code -lt 128 ]]; then
    finish $code "not resubmitted: fracrd exited with $code, and the run is $status"
elif [[ $steps -le $before ]]; then
    finish 1 "not resubmitted: this job took no step; ask for more time"
elif [[ $job -ge $max_jobs ]]; then
    finish 1 "not resubmitted: job $job of at most $max_jobs (FRACRD_MAX_JOBS) stopped at step $steps"
fi
# No overrides, since the folder's case.toml holds them now.
sbatch --export="ALL,FRACRD_JOB=$((job + 1))" "$0" "$case" "$folder" ||
    finish 1 "sbatch refused the next job; the checkpoint at step $steps is kept"
finish 0 "resubmitted at step $steps"
