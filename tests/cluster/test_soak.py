import subprocess
import sys

import pytest

from tests.support.processes import REPOSITORY, environment


@pytest.mark.skipif(sys.platform != "linux", reason="Ray clusters run on Linux")
@pytest.mark.parametrize("way", [[], pytest.param(["--relay"], marks=pytest.mark.long)])
def test_a_short_seeded_soak(way):
    command = [sys.executable, "-m", "scripts.soak", "--kills=8", "--seed=1", "--seconds=2", *way]
    done = subprocess.run(command, cwd=REPOSITORY, env=environment(), capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "identical after 8 kills" in done.stdout
