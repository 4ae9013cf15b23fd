import json
import os
import socket
import subprocess
import sys

import numpy as np

from tests.perturbopt.training import worker


def test_two_processes_of_two_devices_each_match_one_device():
    """`fit_linear` spans all four devices, with unequal shares. `train` spans a process's two."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.perturbopt.training.worker", address]
    processes = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True, cwd=worker.ROOT)
        for rank in "01"
    ]
    try:
        alone = {"fits": worker.fits(slice(None)), "trained": worker.trained()}
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    first, second = (json.loads(output.splitlines()[-1]) for output in outputs)
    assert first == second and first["devices"] == 4
    np.testing.assert_allclose(first["costs"][:2], first["costs"][2], rtol=1e-4)
    for name, expected in alone.items():
        np.testing.assert_allclose(first[name], expected, rtol=1e-3)


def test_state_optimisers_and_sharding_also_work_on_two_devices():
    chosen = "a_flax_model and split or state_is_averaged or privacy or backtracking or no_training"
    chosen += " or grows_one_pool or changes_no_value and fenchel_young_loss- and not linear"
    folder = worker.ROOT / "tests" / "perturbopt"
    files = ["training/test_state.py", "training/test_optimizers.py", "solvers/test_pool.py"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-k", chosen, "test_modes.py", *files],
        cwd=folder,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
