import sys
from pathlib import Path

import numpy as np
import pytest

from nodes.errors import InputError
from testbed.beamforming import plugins
from testbed.beamforming.algorithms import AlgorithmError, check, solve
from testbed.beamforming.model import arrivals, load
from testbed.beamforming.options import Options

EXAMPLE = f"{Path(__file__).parents[3]}/examples/zero_forcing.py:gains"


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    plugins.registered.cache_clear()


def _write(body, file="mine.py"):
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text(
        "import numpy as np\n"
        "def gains(network):\n"
        "    heard = abs(network.F) ** 2 @ network.powers + 1\n"
        "    even = np.sqrt(network.budget / len(heard) / heard)\n"
        f"    {body}\n"
    )


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("mine.py", "mine:gains"),
        ("random.py", "random:gains"),
        ("my ideas/mine.py", "my ideas/mine.py:gains"),
        ("my_ideas/first.py", "my_ideas.first:gains"),
    ],
)
def test_a_function_is_found_from_the_current_folder(drawn, file, name):
    _write("return [0, even[1], 0]", file)
    assert solve(name, drawn(3)).selected == (1,)


def test_an_installed_entry_point_is_found_by_its_name(drawn, tmp_path):
    _write("return even", "site/lab_rules.py")
    info = tmp_path / "site" / "lab_rules-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab-rules\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[relaybeam.algorithms]\neven = lab_rules:gains\n")
    sys.path.append(str(tmp_path / "site"))
    plugins.registered.cache_clear()
    assert solve("even", drawn(3)).selected == (0, 1, 2)


def test_it_sees_only_available_relays_and_cannot_spoil_the_network(drawn, capsys):
    _write(
        "print(len(network.g)); network.F[:] = network.g[:] = network.powers[:] = 0; return even"
    )
    network = drawn(4)
    assert solve("mine:gains", network, available=[1, 3]).selected == (1, 3)
    solve("mine:gains", network)
    assert network.F.all() and network.g.all() and network.powers.all()
    assert capsys.readouterr() == ("", "2\n4\n")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return even * np.nan", "not finite"),
        ("return even * np.inf", "not finite"),
        ("return even * 1e200", "over the budget"),
        ("return even * 1.001", "over the budget"),
        ("return even[:2]", r"shape \(2,\)"),
        ("return even[:, None]", r"shape \(3, 1\)"),
        ("return ['0', '0', '0']", "one complex gain for each relay"),
        ("pass", "returned NoneType"),
        ("return 1 / 0", r"ZeroDivisionError: division by zero \(mine.py, line 5\)"),
        ("return np.linalg.inv(even)", r"LinAlgError.*\(mine.py, line 5\)"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_unusable_output_never_becomes_a_solution(drawn, body, message):
    _write(body)
    with pytest.raises(AlgorithmError, match=message):
        solve("mine:gains", drawn(3))


def test_a_relay_over_its_own_limit_is_named(drawn):
    _write("return even")
    network = drawn(4, limited=True)
    network.limits[:] = [9, 9, 9, 0.01]
    with pytest.raises(AlgorithmError, match=r"relay 3 .* limit of 0\.01"):
        solve("mine:gains", network, available=[1, 3])


def test_a_solvers_tolerance_is_scaled_away(drawn):
    _write("return even * (1 + 1e-7)")
    assert 1 - 1e-9 < load(drawn(3), solve("mine:gains", drawn(3)).gains) <= 1


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        ("", "absent:gains", "No module named 'absent'"),
        ("", "absent.py:gains", "there is no file"),
        ("", "mine:gains", "no attribute 'gains'"),
        ("", ":", "cannot be loaded"),
        ("def gains(:", "mine:gains", "SyntaxError.*line 1"),
        ("gains = 3", "mine:gains", "not a function of one argument"),
        ("def gains(F, g): pass", "mine:gains", "not a function of one argument"),
    ],
)
def test_an_algorithm_that_cannot_be_loaded_is_refused_at_once(source, name, message):
    Path("mine.py").write_text(source)
    with pytest.raises(InputError, match=message):
        check([name], 3, Options())


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("relays", [1, 2, 5])
def test_the_example_nulls_all_the_interferers_that_it_can(drawn, relays, limited):
    network = drawn(relays, limited=limited)
    gains = solve(EXAMPLE, network).gains
    amplitudes = np.abs(arrivals(network, gains)[0])
    assert (amplitudes[1:relays] < 1e-9 * amplitudes[0]).all()
    assert load(network, gains) == pytest.approx(1)
