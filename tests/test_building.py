"""A long build shows its progress on a terminal, and can be interrupted."""

import os
import pty
import signal
import subprocess
import sys

SCRIPT = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with none
import srmpc_nb as sr
from srmpc_nb.compiler import progress
progress.PATIENCE = 0
model = sr.Model.from_map(lambda x, u, p: 0.5 * x + u, nx=1, nu=1)
problem = sr.Problem(model, horizon=1, Q=1, R=1, P_N=1, W=0, V=1)
controller = sr.Controller(problem, [2], 0, objective="nominal", qp_solver="riccati")
controller.prepare()
print(round(controller.feedback([2])[0], 9))
"""


def test_ctrl_c_stops_a_build_that_shows_its_progress_and_the_cache_stays_sound(tmp_path):
    command, environment = [sys.executable, "-c", SCRIPT], os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    for updates in (2, 4):
        screen, terminal = pty.openpty()
        size = {"TQDM_NCOLS": "80", "TQDM_NROWS": "20"}
        with subprocess.Popen(command, stderr=terminal, env=environment | size) as process:
            os.close(terminal)
            shown = b""
            while shown.count(b"Compiling") < updates:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == -signal.SIGINT
        os.close(screen)
    assert any(tmp_path.rglob("*.bin"))
    assert not any(tmp_path.rglob("*.part"))
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (finished.stdout, finished.stderr) == ("-0.5\n", "")
