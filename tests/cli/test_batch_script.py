"""The manual's batch script, with shell functions standing in for Slurm."""

import re
import subprocess
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "guides" / "clusters.md"


@pytest.mark.parametrize(("code", "asked"), [(0, ""), (1, ""), (137, ""), (143, "requeue 7\n")])
def test_only_a_job_that_sigterm_stopped_is_queued_again(code, asked):
    (script,) = re.findall(r"```sh\n(#!.*?)```", PAGE.read_text(), flags=re.DOTALL)
    stand_ins = f"""
        SLURM_JOB_ID=7
        module() {{ :; }}; source() {{ :; }}
        srun() {{ return {code}; }}; scontrol() {{ echo "$@"; }}
    """
    done = subprocess.run(["bash", "-c", stand_ins + script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (code, asked, "")
