import re
import subprocess
import sys
import tomllib
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.errors import InputError
from testbed.scenario.load import load_scenario, scenario_from_dict
from testbed.scenario.schema import Scenario
from testbed.scenario.validation import all_keys

ROOT = Path(__file__).parents[3]
CLEAN = """name = "Büro"
rounds = 3
algorithms = ["consensus", "max-sinr"]
[network]
snr_db = 5
[sim]
radios = "crystal"
faults = [{ kind = "mute", node = "relay2" }]
"""


def node(name, role, args="driver=uhd"):
    return f'[[nodes]]\nname = "{name}"\nrole = "{role}"\nargs = "{args}"\n'


NODES = (
    node("tx", "source") + node("Roof", "relay") + node("b", "relay") + node("rx", "destination")
)
LAB = "[radio]\ncarrier_hz = 2.4e9\n" + NODES


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenario").resolve()
    for rows in (1, 7, 30):
        np.savez(folder / f"{rows}.npz", F=np.ones((rows, 4, 2)), g=np.ones((rows, 4)))
    return folder


@pytest.fixture(scope="module")
def load(folder):
    def load(content, **options):
        (folder / "s.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(folder / "s.toml", **options)

    return load


def test_no_scenario_is_the_papers_network():
    scenario = load_scenario(None)
    assert (scenario.network.relays, scenario.network.sources, scenario.rounds) == (5, 3, 20)
    assert scenario.radio.carrier_hz == 915e6
    assert load_scenario(ROOT / "examples/paper-network.toml").network == scenario.network


UNTIDY = {
    "mark": "\ufeff" + CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "capitals": CLEAN.upper().replace("BÜRO", "Büro"),
    "code page in a comment": "# Größe\n".encode("cp1252") + CLEAN.encode(),
    "whole float": CLEAN.replace("= 3", "= 3e0"),
}


@pytest.mark.parametrize("content", UNTIDY.values(), ids=UNTIDY)
def test_untidy_files_give_the_same_scenario(load, content):
    scenario = load(content)
    assert scenario == load(CLEAN)
    assert (scenario.name, scenario.sim.radios, scenario.network.snr_db) == ("Büro", "crystal", 5)


def test_options_replace_the_files_values_and_are_checked(load):
    scenario = load(CLEAN, rounds=9, seed=0)
    assert (scenario.rounds, scenario.seed) == (9, 0)
    with pytest.raises(InputError, match="The option rounds is 0"):
        load(CLEAN, rounds=0)


@pytest.mark.parametrize(("rows", "rounds"), [(1, 20), (7, 7), (30, 20)])
def test_a_channel_file_sets_the_sizes_and_bounds_the_default_rounds(load, folder, rows, rounds):
    scenario = load(f'[sim]\nchannels = "{rows}.npz"')
    assert (scenario.network.relays, scenario.network.sources, scenario.rounds) == (4, 2, rounds)
    assert scenario.sim.channels == str(folder / f"{rows}.npz")


def test_more_rounds_than_rows_are_refused_unless_there_is_one_row(load):
    assert load('sim.channels = "1.npz"', rounds=99).rounds == 99
    with pytest.raises(InputError, match=r"rounds is 8, but .* only 7"):
        load('sim.channels = "7.npz"', rounds=8)


def test_a_relay_sweep_grows_the_network(load):
    assert load("sweep.relays = [2, 8]").network.relays == 8


def test_a_lab_takes_its_sizes_from_its_nodes(load, folder):
    scenario = load('sweep.relay_sets = [["roof"], ["B", "ROOF"]]\n' + LAB)
    assert (scenario.network.relays, scenario.network.sources) == (2, 1)
    assert scenario.sweep.relay_sets == (("Roof",), ("b", "Roof"))
    assert scenario.control.keys == str(folder / "keys")
    assert scenario.loop.lead_s == 0.05
    assert load("loop.lead_s = 0.01\n" + LAB).loop.lead_s == 0.01


@pytest.mark.parametrize("host", ["*", "10.0.0.1", "eth0", "eth0.100"])
def test_a_lab_listens_on_an_address_or_an_interface(load, host):
    address = f"tcp://{host}:5750"
    assert load(f'control.address = "{address}"\n' + LAB).control.address == address


@pytest.mark.parametrize("name", ["Mine:Gains", "Mine.py:Gains"])
def test_an_algorithm_beside_the_scenario_is_found_from_anywhere(load, folder, name):
    (folder / "Mine.py").write_text("def Gains(network):\n    return network.g * 0\n")
    scenario = load(f'algorithms = "{name}"')
    assert scenario.algorithms == (name,)
    assert scenario.algorithm_files == {name: f"{folder}/Mine.py:Gains"}


def test_an_algorithm_can_be_given_a_short_name(load, folder):
    (folder / "Mine.py").write_text("def Gains(network):\n    return network.g * 0\n")
    scenario = load('algorithms = ["Off"]\nalgorithm_files.Off = "Mine.py:Gains"')
    assert scenario.algorithms == ("Off",)
    assert scenario.algorithm_files == {"Off": f"{folder}/Mine.py:Gains"}


@pytest.mark.parametrize("content", [CLEAN, LAB, 'sim.channels = "7.npz"'], ids=range(3))
def test_a_resolved_scenario_resolves_to_itself(load, content):
    scenario = load(content)
    assert scenario_from_dict(msgspec.to_builtins(scenario), "/elsewhere") == scenario


def test_python_callers_may_pass_arrays_and_paths(folder):
    data = {"sweep": {"snr_db": np.arange(0, 11, 5)}, "sim": {"channels": Path("7.npz")}}
    assert scenario_from_dict(data, folder, seed=np.int64(4)).sweep.snr_db == (0, 5, 10)
    assert set(data) == {"sweep", "sim"}


POSITIONS = """network = { relays = 1, sources = 1 }
[propagation]
source_positions = [[0, 0]]
destination_position = [2, 0]
"""
REFUSED = [
    ("\n[network]\nsnr = 3", r"line 3: network.snr is not a key. Did you mean network.snr_db\?"),
    ("[netwrok]", r"line 1: .*Did you mean network\?"),
    ("[radio]\ncarrier_mhz = 915", "Did you mean radio.carrier_hz"),
    ("[sim]\nrounds = 3", "line 2: .*belongs at the top of the file"),
    ("snr_db = 3", r"belongs under \[network\] or under \[sweep\]"),
    ("seed = 1\nSeed = 2", "given twice"),
    ("[radio]\ncarrier_hz = 915", "line 2: .*for 915 MHz, write 915e6"),
    ("radio.carrier_hz = 2.4", "for 2.4 GHz, write 2.4e9"),
    ("loop.forward_delay_s = 20", "for 20 ms, write 20e-3"),
    ("radio.source_level_dbfs = 12", "negative"),
    ("network.snr_db = nan", "finite"),
    ("network.snr_db = [1, 2]", "use sweep.snr_db"),
    ("rounds = 2.5", "whole number"),
    ("rounds = true", "must be a number"),
    ("rounds = " + "9" * 400, "at most 1000000"),
    ("network.relays = 129", "at most 128"),
    ("loop.fixed_delay = 0", "true or false"),
    ('sim.radios = "txco"', r"Did you mean tcxo\?"),
    ('algorithms = ["maxsinr"]', r"Did you mean max-sinr\?"),
    ('algorithms = ["consensus", "Consensus"]', "twice"),
    ("algorithms = []", "empty"),
    ('[nodes]\nname = "a"\n[nodes]\nname = "b"', r"line 3: .*Write \[\[nodes\]\]"),
    ('[[nodes]]\nname = "a"\n[nodes]\nname = "b"', r"line 3: .*Write \[\[nodes\]\]"),
    ('[nodes]\nname = "a"\n[[nodes]]\nname = "b"', r"line 3: .*Write \[\[nodes\]\]"),
    ('[nodes]\nname = "a"', r"line 1: .*Write \[\[nodes\]\]"),
    ("[sim.faults]\n[sim.faults]", r"line 2: .*Write \[\[sim.faults\]\]"),
    ("[[network]]\nrelays = 3", r"line 1: .*under \[network\]"),
    ("loop.steps = [1, 2]", "use sweep.loop.steps"),
    ("network.relays = 64", "exhaustive"),
    ("loop.data_symbols = 65536", "forward_delay_s"),
    ("network.snr_db = 1,5", "line 1: .*decimal point"),
    ("sim.radios = tcxo", "quotation marks"),
    ('sim.channels = "C:\\Users\\x.npz"', "forward slashes"),
    ("seed = 1\nseed = 2", "line 2: .*once"),
    ('name = "Büro"'.encode("cp1252"), "line 1: name .*UTF-8"),
    ('sim.channels = "absent.npz"', "sim.channels .*absent.npz: there is no such file"),
    ('network.relays = 5\nsim.channels = "7.npz"', "line 1: network.relays is 5, but .* has 4"),
    ('sweep.relays = [5]\nsim.channels = "7.npz"', "goes up to 5, but the network has 4"),
    ("sweep.relays = [1, 2]\nselection.min_relays = 2", "line 2: .*only 1 take part"),
    ("sweep.snr_db = [0, 0.0]", "twice"),
    ("sweep.source_level_dbfs = [-20]", "is for a lab"),
    ('sweep = { relays = [1], relay_sets = [["relay1"]] }', "Remove one"),
    ('sweep.relay_sets = [["source1"]]', "must be one of: relay1"),
    ('sweep.relay_sets = ["relay1", "relay2"]', "must be a list"),
    ("rounds = 600000\nsweep.snr_db = [0, 1]", "limit is 1000000 rounds in all"),
    ('[[sim.faults]]\nkind = "late"\nnode = "relay6"', r"line 3: sim.faults\[0\].node is 'relay6'"),
    ('sim.soapy_args.relay9 = "a=b"', "'relay9'"),
    ("network.relay_power_dbw = [0, 0]", "2 entries for 5 relays"),
    (POSITIONS, "relay_positions is missing"),
    (POSITIONS + "relay_positions = [[1, 0], [1, 1]]", "2 entries for 1 relays"),
    (POSITIONS + "relay_positions = [[2, 0]]", "position of destination"),
    (NODES, "no default carrier"),
    ("network.relays = 3\n" + LAB, "the list of nodes has 2"),
    ('sim.channels = "7.npz"\n' + LAB, "the lab has 2 and 1"),
    ("sweep.snr_db = [0]\n" + LAB, "measured.*source_level_dbfs"),
    ('control.address = "10.0.0.1:5750"\n' + LAB, "tcp://HOST:PORT"),
    ('control.address = "tcp://localhost:5750"\n' + LAB, "not a host name"),
    ('control.address = "tcp://*:70000"\n' + LAB, "tcp://HOST:PORT"),
    (LAB.replace('"source"', '"relay"'), "has no source"),
    (LAB + node("rx2", "destination"), "2 destinations"),
    (LAB + node("ROOF", "relay"), r"line 20: nodes\[4\].name .*taken by nodes\[1\]"),
    (LAB + node("Controller", "relay"), "taken by the controller"),
    (LAB + node("../x", "relay"), "letters, digits"),
    (LAB + node("c", "relay", "serial=1"), "must name the driver of c"),
    (LAB + '[[nodes]]\nname = "c"', r"line 19: nodes\[4\].role is missing"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_a_mistake_is_refused_with_its_place_and_fix(load, content, message):
    with pytest.raises(InputError, match=rf"s\.toml.*{message}"):
        load(content)


ATOMS = st.one_of(
    st.booleans(),
    st.integers(-2, 9),
    st.integers(),
    st.floats(),
    st.text("a1 ./\\~\0\n\x1b=", max_size=4),
    st.sampled_from(["relay1", "source", "mute", "star", "uhd", "7.npz"]),
)
VALUES = st.recursive(
    ATOMS, lambda x: st.lists(x, max_size=3) | st.dictionaries(st.text(max_size=2), x), max_leaves=4
)


@settings(max_examples=400)
@given(st.booleans(), st.lists(st.tuples(st.sampled_from(all_keys()), VALUES), max_size=2))
def test_any_values_give_a_valid_scenario_or_a_clean_refusal(folder, lab, changes):
    data = tomllib.loads(CLEAN.replace("relay2", "b") + LAB if lab else CLEAN)
    for key, value in changes:
        table = data
        for part in key[:-1]:
            table = table.setdefault(part, {}) if isinstance(table, dict) else {}
            table = table[0] if isinstance(table, list) and table else table
        if isinstance(table, dict):
            table[key[-1]] = value
    try:
        scenario = scenario_from_dict(data, folder)
    except InputError as error:
        assert str(error).isprintable()
    else:
        assert msgspec.json.decode(msgspec.json.encode(scenario), type=Scenario) == scenario


@settings(max_examples=300)
@given(st.integers(0, len(CLEAN + LAB)), st.integers(0, 9), st.binary(max_size=3))
def test_damaged_text_is_loaded_or_refused_cleanly(load, position, removed, added):
    whole = (CLEAN.replace("relay2", "b") + LAB).encode()
    try:
        assert load(whole[:position] + added + whole[position + removed :]).radio.carrier_hz
    except InputError as error:
        assert "s.toml" in str(error)


def documented():
    """Each row of the reference's tables, as its key and its second cell."""
    table = ()
    for line in (ROOT / "docs/scenario.md").read_text(encoding="utf-8").splitlines():
        if heading := re.fullmatch(r"## `\[+(.*?)\]+`", line):
            table = tuple(heading[1].split("."))
            yield table, ""
        elif row := re.match(r"\| `(\w+)` \| (.*?) \|", line):
            yield (*table, row[1]), row[2]


def test_the_reference_lists_every_key_and_no_other():
    listed = [key for key, _ in documented()]
    assert len(listed) == len(set(listed))
    assert set(listed) <= set(all_keys())
    # The simulator has a page of its own.
    page = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/simulator.md"))
    rest = [key for key in all_keys() if key not in listed]
    assert [key for key in rest if key[0] != "sim" or f"`{key[-1]}`" not in page] == []


def test_the_references_defaults_are_the_real_ones():
    defaults = msgspec.json.decode(msgspec.json.encode(Scenario()))
    stated = {key: cell for key, cell in documented() if cell.startswith("`") and len(key) < 3}
    assert len(stated) > 30
    for key, cell in stated.items():
        if key[0] != "nodes":
            actual = defaults[key[0]] if len(key) == 1 else defaults[key[0]][key[1]]
            assert tomllib.loads(f"x = {cell.strip('`')}")["x"] == actual, key


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_every_example_loads(path):
    assert load_scenario(path).is_lab == path.stem.endswith("lab")


def test_loading_imports_no_heavy_library():
    code = "import sys, testbed.scenario.load; print({'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
