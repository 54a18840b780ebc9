"""`examples/slurm.sh` against mock `sbatch` and `srun` commands."""

import json
import os
import sys

import pytest
from support import DATA, ROOT, launch

SCRIPT = ROOT / "examples" / "slurm.sh"
SBATCH = """
assert not os.path.exists("queue-is-full")
with open("submitted", "w") as file:
    json.dump(sys.argv[1:], file)
"""
# Leaves the run.json and the exit status that the test asks for.
SCRIPTED_SRUN = """
status, steps, code = os.environ["OUTCOME"].split()
if status == "cancelled":
    os.kill(os.getppid(), signal.SIGTERM)
if status != "untouched":
    os.makedirs("my run", exist_ok=True)
    with open("my run/run.json", "w") as file:
        json.dump({"status": status.replace("cancelled", "stopped"), "steps": int(steps)}, file)
sys.exit(int(code))
"""
# Runs fracrd. In the first job the time limit comes as soon as steps have been taken.
REAL_SRUN = """
task = subprocess.Popen(sys.argv[2:])
while "FRACRD_JOB" not in os.environ and task.poll() is None:
    if os.path.exists("my run/probes.csv") and len(open("my run/probes.csv").readlines()) > 2:
        task.send_signal(signal.SIGUSR1)
        break
    time.sleep(0.01)
sys.exit(task.wait())
"""


def cluster(folder, srun):
    for name, body in {"sbatch": SBATCH, "srun": srun}.items():
        (folder / name).write_text(
            f"#!{sys.executable}\nimport json, os, signal, subprocess, sys, time\n{body}"
        )
        (folder / name).chmod(0o755)
    return {"PATH": f"{folder}:{os.environ['PATH']}", "FRACRD_WRAPPER": "env"}


def test_a_chain_of_jobs_finishes_a_real_run(tmp_path):
    env = cluster(tmp_path, REAL_SRUN)
    settings = ["--set=time.step=0.001", "--set=time.end=1000", "--set=output.pictures=false"]
    settings += ["--set=output.times=[0, 0.001, 0.002]"]
    case = tmp_path / "case.toml"
    case.write_text(
        '[mesh]\nshape = "interval"\nsize = 1\ncells = 4\n[species.u]\ninitial = "x"\nalpha = 0.5\n'
        "[time]\nstep = 1\nend = 1\n[output]\nprobes = [[0.5]]\n"
    )
    launch(SCRIPT, case, "my run", *settings, cwd=tmp_path, env=env)
    stopped = json.loads((tmp_path / "my run" / "run.json").read_text())
    assert stopped["status"] == "stopped"
    export, *job = json.loads((tmp_path / "submitted").read_text())
    assert export == "--export=ALL,FRACRD_JOB=2"

    (tmp_path / "submitted").unlink()
    case.unlink()
    steps = stopped["steps"] + 10
    done = launch(*job, f"--set=time.end={steps / 1000}", cwd=tmp_path, env=env | {"FRACRD_JOB": "2"})
    assert f"finished after {steps} steps" in done.stderr
    assert "starts again" not in done.stderr
    assert not (tmp_path / "submitted").exists()


@pytest.mark.parametrize(
    ("outcome", "job", "status", "reason"),
    [
        ("finished 90 0", 1, 0, "finished after 90"),
        ("failed 60 1", 1, 1, "the run is failed"),
        ("running 60 137", 1, 137, "the run is running"),
        ("untouched 0 2", 1, 2, "exited with 2"),
        ("untouched 0 138", 1, 1, "took no step"),
        ("stopped 50 138", 1, 1, "took no step"),
        ("stopped 60 143", 1, 143, "cancelled"),
        ("cancelled 60 138", 1, 138, "cancelled"),
        ("stopped 60 138", 20, 1, "at most 20"),
    ],
)
def test_what_ends_the_chain(tmp_path, outcome, job, status, reason):
    (tmp_path / "my run").mkdir()
    (tmp_path / "my run" / "run.json").write_text('{"status": "stopped", "steps": 50}')
    env = cluster(tmp_path, SCRIPTED_SRUN) | {"OUTCOME": outcome, "FRACRD_JOB": str(job)}
    assert reason in launch(SCRIPT, DATA / "wave.toml", "my run", cwd=tmp_path, env=env, status=status).stderr
    assert not (tmp_path / "submitted").exists()


def test_a_refused_submission_fails_the_job(tmp_path):
    (tmp_path / "queue-is-full").touch()
    env = cluster(tmp_path, SCRIPTED_SRUN) | {"OUTCOME": "stopped 60 138"}
    assert "sbatch refused" in launch(SCRIPT, "case", "my run", cwd=tmp_path, env=env, status=1).stderr


def test_bad_arguments_start_nothing(tmp_path):
    env = cluster(tmp_path, SCRIPTED_SRUN) | {"OUTCOME": "finished 1 0"}
    assert "usage" in launch(SCRIPT, "case", "--set", "a=1", cwd=tmp_path, env=env, status=2).stderr
    launch(SCRIPT, "case", "my run", cwd=tmp_path, env=env | {"FRACRD_MAX_JOBS": "many"}, status=2)
    assert not (tmp_path / "my run").exists()
