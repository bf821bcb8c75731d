"""Users' algorithms in their own processes, as the controller calls them."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from nodes.errors import InputError
from testbed.beamforming.algorithms import AlgorithmError
from testbed.beamforming.model import Network, Outcome
from testbed.experiment.algorithms import Algorithms
from testbed.scenario.load import scenario_from_dict
from testbed.scenario.plan import plan_rounds

SEED = 8_675_309_123
# The first relay's channel tells the algorithm what to do.
MINE = """\
import ctypes, gc, os, sys, time
import numpy as np

class Mine:
    calls = heard = 0

    def __call__(self, network):
        self.calls += 1
        order = network.g[0].real
        if order == 2: raise ValueError("no")
        if order == 3: time.sleep(600)
        if order == 4: sum(range(10**15))
        if order == 5: os._exit(3)
        if order == 6: ctypes.string_at(0)
        if order == 7: return [np.nan, 0]
        if order == 8: return [1e6, 0]
        if order == 9: sys.exit()
        if order == 10: raise KeyboardInterrupt
        if order == 11: input()
        if order == 12: raise LookupError(os.getpid(), *spied())
        return [self.calls, self.heard]

    def feedback(self, outcome):
        self.heard = 1 * outcome.measured_sinr_db

def spied():
    held = [item for holder in gc.get_objects() for item in gc.get_referents(holder)]
    seed = int("".join(reversed("3219035768")))
    yield from (f"seed {item}" for item in held if type(item) is int and item == seed)
    yield from (name for name in sys.modules if "sim_backend" in name or "scenario" in name)
    yield from (word for word in (*sys.argv, *os.environ.values()) if str(seed) in word)
"""


def network(order=1):
    return Network(np.ones((2, 1), complex), np.array([order, 1j]), np.ones(1), 1e4)


def scenario_with(folder, source, name="mine:Mine", **keys):
    (folder / "mine.py").write_text(source)
    return scenario_from_dict({"algorithms": [name], "rounds": 1, "seed": SEED, **keys}, folder)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    sweep = {"loop.algorithm_timeout_s": [60, 61, 0.3]}
    scenario = scenario_with(tmp_path_factory.mktemp("prüfung"), MINE, sweep=sweep)
    with Algorithms(scenario) as algorithms:
        yield algorithms, list(plan_rounds(scenario))


def gains(algorithms, plan, order=1):
    name = plan.setup.algorithms[0]
    return algorithms.choose(plan, name, network(order), (0, 1), True).gains.tolist()


def test_a_class_keeps_its_state_and_feedback_within_one_sweep_point(running):
    algorithms, (first, second, _) = running
    gains(algorithms, second)
    assert gains(algorithms, first) == [1, 0]
    algorithms.feedback(first, "mine:Mine", Outcome(7.0))
    assert gains(algorithms, first) == [2, 7]
    with pytest.raises(AlgorithmError, match=r"TypeError.*\(mine.py, line 24\)"):
        algorithms.feedback(first, "mine:Mine", Outcome(None))
    assert gains(algorithms, second) == [1, 0]


@pytest.mark.parametrize(
    ("order", "message"),
    [
        (2, r"ValueError: no \(mine.py, line 10\)"),
        (3, r"over 0.3 s, which is loop.algorithm_timeout_s \(mine.py, line 11\)"),
        (4, r"over 0.3 s.*\(mine.py, line 12\)"),
        (5, r"status 3 \(mine.py, line 7\)"),
        (6, r"Segmentation fault.*\(mine.py, line 14\)"),
        (7, r"\(mine.py, line 7\) returned gains that are not finite"),
        (8, r"\(mine.py, line 7\) spends .* over the budget"),
        (9, r"SystemExit.*\(mine.py, line 17\)"),
        (10, r"KeyboardInterrupt.*\(mine.py, line 18\)"),
        (11, r"EOFError.*\(mine.py, line 19\)"),
    ],
)
def test_code_that_goes_wrong_fails_one_call_and_is_placed(running, order, message):
    algorithms, (patient, other, hasty) = running
    with pytest.raises(AlgorithmError, match=message):
        gains(algorithms, hasty if order in (3, 4) else patient, order)
    assert gains(algorithms, other) == [1, 0]


def test_its_process_holds_neither_the_seed_nor_the_simulator(running):
    algorithms, plans = running
    with pytest.raises(AlgorithmError, match=r"LookupError: \d+ \(mine") as raised:
        gains(algorithms, plans[0], 12)
    assert f": {os.getpid()} " not in str(raised.value)
    assert not any(
        name.startswith("mine_") and "prüfung" in str(module)
        for name, module in sys.modules.items()
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import absent", r"No module named 'absent' \(mine.py, line 1\)"),
        ("import os; os._exit(0)", "cannot be loaded: it ended its process"),
        ("class Mine:\n    pass", "class that cannot be used"),
        ("class Mine:\n    def __init__(self, size): ...\n    __call__ = print", "no arguments"),
    ],
)
def test_code_that_cannot_be_loaded_is_refused_before_the_run(tmp_path, source, message):
    with pytest.raises(InputError, match=message), Algorithms(scenario_with(tmp_path, source)):
        pass


def test_a_users_algorithm_keeps_a_name_that_a_built_in_one_took_later(tmp_path):
    scenario = scenario_with(tmp_path, MINE, "one-bit", algorithm_files={"one-bit": "mine:Mine"})
    with Algorithms(scenario) as algorithms:
        assert gains(algorithms, next(plan_rounds(scenario))) == [1, 0]


SCRIPT = """
import os, sys, time
import numpy as np
from testbed.beamforming.model import Network
from testbed.experiment.algorithms import Algorithms
from testbed.scenario.load import scenario_from_dict
from testbed.scenario.plan import plan_rounds
sys.path.append("library")
import tuned
tuned.GAIN = 0.5
SCALE = 0.25
def mine(network):
    return SCALE * np.ones(1)
def stuck(network):
    print(os.getpid(), file=sys.stderr, flush=True)
    time.sleep(600)
scenario = scenario_from_dict({"algorithms": ["__main__:mine", "tuned:gains", "__main__:stuck"]})
with Algorithms(scenario) as algorithms:
    for name in scenario.algorithms:
        network = Network(np.ones((1, 1)), np.ones(1), np.ones(1), 9.0)
        solution = algorithms.choose(next(plan_rounds(scenario)), name, network, (0,), True)
        print(solution.gains[0].real, flush=True)
"""


def test_a_callers_own_functions_work_and_do_not_outlive_it(tmp_path):
    (tmp_path / "library").mkdir()
    (tmp_path / "library/tuned.py").write_text("GAIN = 1\ndef gains(network): return [GAIN]")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=tmp_path, **pipes) as caller:
        assert [caller.stdout.readline().strip() for _ in range(2)] == ["0.25", "0.5"]
        worker = Path("/proc", str(int(caller.stderr.readline())), "cmdline")
        caller.kill()
    deadline_s = time.monotonic() + 30
    while worker.exists() and worker.read_bytes():
        assert time.monotonic() < deadline_s
        time.sleep(0.05)
