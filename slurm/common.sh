# What the batch scripts share. SLURM runs a copy of each script, so they find this file through LYMPH_HOME.
# shellcheck shell=bash

# After "sbatch --export=NAME=...", srun would pass on only those names, and nothing that is exported from here on.
export SLURM_EXPORT_ENV=ALL

# A site's module command is seldom written for "set -u".
set +u
# shellcheck source=slurm/site.sh
source "$(dirname "${BASH_SOURCE[0]}")/site.sh"
set -u
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../scripts/common.sh"

[[ -n ${SLURM_TASKS_PER_NODE:-} ]] || die "Submit this script with sbatch."
[[ -x $venv/bin/lymph-mpi ]] || die "$venv has no lymph-mpi. Run scripts/setup on a login node first."
allow_mpirun 1 # SLURM has counted the cores

# The scripts set no --ntasks, which would beat a user's --nodes and --ntasks-per-node. SLURM then may not state the
# total, but it lists the tasks of each node, as in "32(x2),16".
tasks=${SLURM_TASKS_PER_NODE//(x/*}
tasks=${tasks//)/}
tasks=${SLURM_NTASKS:-$((${tasks//,/+}))}

if [[ -z ${launcher[*]:-} ]]; then
    find_mpi || mpirun=mpirun
    case ${LYMPH_LAUNCHER:-srun}-$mpi_kind in
    srun-mpich) launcher=(srun --mpi=pmi2 --kill-on-bad-exit) ;;
    srun-*) launcher=(srun --mpi=pmix --kill-on-bad-exit) ;;
    mpirun-*) launcher=("$mpirun") ;;
    *) die "LYMPH_LAUNCHER must be srun or mpirun." ;;
    esac
fi

# launch RANKS ARGUMENTS...
launch() { "${launcher[@]}" -n "$1" "$venv/bin/lymph-mpi" "${@:2}"; }

# A file stops the run under any launcher, and even before the ranks have set their signal handlers.
request_stop() {
    [[ $1 == USR1 ]] || cancelled=true
    touch -- "$output/STOP"
}

# scancel and the time limit send SIGTERM to every process. mpirun would then kill its ranks within two seconds.
block_sigterm='import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
os.execvp(sys.argv[1], sys.argv[1:])'

# Every run writes summary.json. srun can return 0 although it failed to start the ranks, so the scripts look for it.
summary_time() { stat -c %y -- "$1/summary.json" 2>/dev/null || true; }

# run_until_done CASE DIR ARGUMENTS... runs or resumes the case, and requeues the job if it stopped early.
run_until_done() {
    output=$2 cancelled=false
    local before attempt
    before=$(summary_time "$output")
    mkdir -p -- "$output"
    rm -f -- "$output/STOP"
    # Just after a requeue, srun may fail to start its first step, and then succeed with the next.
    for attempt in 1 2 3; do
        supervise request_stop "$python" -c "$block_sigterm" "${launcher[@]}" -n "$tasks" \
            "$venv/bin/lymph-mpi" run "$1" -o "$output" --resume "${@:3}"
        if ((status != 0)) || [[ $(summary_time "$output") != "$before" ]]; then break; fi
        say "${launcher[0]} did not start the run (attempt $attempt of 3)."
        status=1
        sleep 3
    done
    rm -f -- "$output/STOP"
    if ((status == 75)) && ! $cancelled; then
        say "Stopped with a snapshot; requeueing."
        sleep 2 # lets the step clean up after itself before the requeue kills it
        # The job number of an array's last task also names the whole array.
        scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
    fi
    exit "$status"
}
