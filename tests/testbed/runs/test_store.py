import os
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
import pytest
from msgspec import inspect
from msgspec.structs import replace

from nodes.errors import InputError
from nodes.radio import RadioInfo, RadioSettings
from testbed.beamforming.model import Network, sinr_db
from testbed.runs.locks import controller_is_alive
from testbed.runs.records import Event, Failure, Repeat, Round
from testbed.runs.store import RunWriter, check_new_folder, open_run
from testbed.scenario.schema import Scenario
from testbed.scenario.sim_table import SimTable
from tests.testbed.runs.modelled import modelled_round, scenario_for, stored

ROOT = Path(__file__).parents[3]
CONTROLLER = """
import sys
from testbed.runs.store import RunWriter
from tests.testbed.runs.modelled import modelled_round, scenario_for
writer = RunWriter.create(sys.argv[1], scenario_for())
for index in range(20_000):
    writer.commit(modelled_round(index))
    print(index, flush=True)
"""


def exact(value):
    return msgspec.msgpack.encode(value, enc_hook=lambda a: [a.shape, a.dtype.str, a.tobytes()])


def in_private_mounts(require, script, *arguments):
    """Run Python where it may mount small or read-only file systems that nobody else sees."""
    unshare = ["unshare", "--mount"] + ([] if os.geteuid() == 0 else ["--map-root-user"])
    probe = [*unshare, "mount", "-t", "tmpfs", "tmpfs", str(arguments[0])]
    works = shutil.which("unshare") and subprocess.run(probe, capture_output=True).returncode == 0
    require(works, "needs a mount namespace")
    command = [*unshare, sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def controller(tmp_path):
    command = [sys.executable, "-c", CONTROLLER, tmp_path / "run"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        for _ in range(10):
            assert process.stdout.readline()
        yield process
        process.kill()


def test_everything_written_comes_back_bit_for_bit(tmp_path):
    clipped = Failure(kind="clipped", node="relay2", reason='It\'s "clipped"; DROP TABLE run')
    plain = modelled_round(4, point={"snr_db": 5.0, "relays": 3, "relay_sets": "a+b"})
    rounds = [
        modelled_round(0, fail={"max-sinr": clipped}),
        modelled_round(1, fail="sounding"),
        replace(plain, truth=None, limits=np.arange(5.0), soundings=(plain.recheck,) * 2),
    ]
    scenario = scenario_for(seed=2**63 - 1, sim=SimTable(channels="/gone/träce.npz"))
    settings = RadioSettings(role="relay", carrier_hz=915e6, sample_rate_hz=1e6)
    info = RadioInfo(driver="uhd", hardware="B200", settings=settings, rx_gain_range_db=(0, 76))
    event = Event(time_unix_s=1.5, round=None, kind="lost", node="relay1", text="Gone.")
    folder = tmp_path / "a ?#%20 folder"
    writer = RunWriter.create(folder, scenario, replay_of="abc", save_iq=True)
    for record in rounds:
        writer.commit(record)
    writer.describe_node("relay1", replace(info, hardware="first"))
    writer.describe_node("relay1", info)
    writer.log(event)
    writer.close("failed", "No destination.")

    run = open_run(folder)
    assert exact(list(run.rounds())) == exact(rounds)
    assert (run.scenario, run.nodes, run.events) == (scenario, {"relay1": info}, (event,))
    assert (run.status, run.cause, run.replay_of) == ("failed", "No destination.", "abc")
    assert run.run_id == writer.run_id != stored(tmp_path / "other", []).run_id


def test_numpy_scalars_are_stored_as_numbers(tmp_path):
    record = modelled_round(0)
    first = record.measurements[0]
    first = replace(
        first,
        selected=(np.int64(1),),
        reception=replace(first.reception, bits=np.int64(7), evm=np.float32(0.5)),
    )
    (read,) = stored(tmp_path / "run", [replace(record, measurements=(first,))]).rounds()
    found = read.measurements[0]
    assert (found.selected, found.reception.bits, found.reception.evm) == ((1,), 7, 0.5)


def test_the_main_numbers_answer_plain_sql(tmp_path):
    rounds = [modelled_round(index) for index in range(3)]
    stored(tmp_path / "run", rounds)
    with closing(sqlite3.connect(tmp_path / "run/run.sqlite")) as db:
        query = "SELECT avg(measured_sinr_db) FROM measurements WHERE algorithm = 'consensus'"
        (mean,) = db.execute(query).fetchone()
    assert mean == pytest.approx(np.mean([r.measurements[0].reception.sinr_db for r in rounds]))


def test_a_round_that_fails_half_way_leaves_nothing(tmp_path):
    writer = RunWriter.create(tmp_path / "run", scenario_for())
    with pytest.raises(AttributeError):
        writer.commit(replace(modelled_round(0), calibration={"relay1": None}))
    assert open_run(writer.folder).rounds_done == writer.rounds_done == 0
    writer.commit(modelled_round(0))
    with pytest.raises(ValueError, match="cannot follow"):
        writer.commit(modelled_round(0))
    writer.close("complete")
    assert [len(record.measurements) for record in open_run(writer.folder).rounds()] == [3]


def test_nothing_is_overwritten(tmp_path):
    stored(tmp_path / "run", [modelled_round(0)])
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/day1.txt").write_text("keep")
    for place, message in [
        ("run", "already holds a run"),
        ("notes", "not empty"),
        ("notes/day1.txt", "not a folder"),
        ("notes/day1.txt/below", "not a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            RunWriter.create(tmp_path / place, Scenario())
    assert [path.name for path in (tmp_path / "notes").iterdir()] == ["day1.txt"]
    assert open_run(tmp_path / "run").rounds_done == 1
    check_new_folder(tmp_path / "new/deeper")
    assert not (tmp_path / "new").exists()


def test_a_live_run_can_be_read_but_not_written_by_a_second_controller(tmp_path, controller):
    run = open_run(tmp_path / "run")
    assert run.status == "running"
    assert [record.index for record in run.rounds()] == list(range(run.rounds_done))
    with pytest.raises(InputError, match="another controller"):
        RunWriter.resume(tmp_path / "run")
    assert open_run(tmp_path / "run").status == "running"


def test_kill_9_keeps_every_committed_round_and_the_run_resumes(tmp_path, controller):
    controller.kill()
    acknowledged = 10 + len(controller.stdout.readlines())
    controller.wait()
    run = open_run(tmp_path / "run")
    assert run.status == "interrupted"
    assert acknowledged <= run.rounds_done <= acknowledged + 1

    writer = RunWriter.resume(tmp_path / "run")
    assert (writer.run_id, writer.rounds_done) == (run.run_id, run.rounds_done)
    assert exact(writer.last_round()) == exact(modelled_round(run.rounds_done - 1))
    assert open_run(tmp_path / "run").status == "running"
    writer.commit(modelled_round(writer.rounds_done))
    writer.close("complete")
    unbroken = [modelled_round(index) for index in range(run.rounds_done + 1)]
    assert exact(list(open_run(tmp_path / "run").rounds())) == exact(unbroken)


def test_probing_readers_never_keep_a_controller_from_its_lock(tmp_path):
    folder = stored(tmp_path / "run", []).folder
    stop = threading.Event()

    def probe():
        while not stop.wait(0.0001):
            controller_is_alive(folder)

    reader = threading.Thread(target=probe)
    reader.start()
    try:
        for _ in range(30):
            writer = RunWriter.resume(folder)
            assert controller_is_alive(folder)
            writer.close("complete")
            assert not controller_is_alive(folder)
    finally:
        stop.set()
        reader.join()


def test_the_log_stays_small_under_a_reader_that_stalls(tmp_path):
    record = modelled_round(0)
    writer = RunWriter.create(tmp_path / "run", scenario_for())
    writer.commit(record)
    stalled = open_run(writer.folder).rounds()
    next(stalled)
    for index in range(1, 500):
        writer.commit(replace(record, index=index))
    # SQLite folds the log in at 1000 pages of 4 kB, unless a reader pins it.
    assert (writer.folder / "run.sqlite-wal").stat().st_size < 5e6
    writer.close("complete")
    assert [record.index for record in open_run(writer.folder).rounds()] == list(range(500))


FULL_DISK = """
import contextlib, subprocess, sys
from pathlib import Path
from nodes.errors import RunError
from testbed.runs.store import RunWriter, open_run
from tests.testbed.runs.modelled import modelled_round, scenario_for
disk = Path(sys.argv[1])
subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={sys.argv[2]}", "tmpfs", disk], check=True)
writer = RunWriter.create(disk / "run", scenario_for())
try:
    for index in range(5000):
        writer.commit(modelled_round(index))
except RunError as error:
    print(error)
    writer.close("failed", str(error))
(disk / "run/run.sqlite-shm").unlink(missing_ok=True)
with contextlib.suppress(OSError):
    (disk / "filler").write_bytes(bytes(10**7))
run = open_run(disk / "run")
assert [record.index for record in run.rounds()] == list(range(index)) and 0 < index < 4999
assert run.status == "failed" and "disk is full" in run.cause
subprocess.run(["mount", "-o", "remount,size=40m", disk], check=True)
writer = RunWriter.resume(disk / "run")
writer.commit(modelled_round(index))
writer.close("complete")
assert len(list(open_run(disk / "run").rounds())) == index + 1
"""


@pytest.mark.parametrize("size", ["600k", "5500k"])
def test_a_full_disk_loses_nothing_and_says_what_to_do(tmp_path, require, size):
    message = in_private_mounts(require, FULL_DISK, tmp_path, size)
    assert "disk is full" in message
    assert "--resume" in message


READ_ONLY = """
import subprocess, sys
from testbed.runs.store import open_run
subprocess.run(["mount", "--bind", "-o", "ro", sys.argv[1], sys.argv[1]], check=True)
for name in sys.argv[2:]:
    run = open_run(f"{sys.argv[1]}/{name}")
    print(run.status, len(list(run.rounds())))
"""


def test_runs_open_from_a_read_only_folder(tmp_path, require, controller):
    controller.kill()
    controller.wait()
    for copy in ("no-index", "folded"):
        shutil.copytree(tmp_path / "run", tmp_path / copy)
    (tmp_path / "no-index/run.sqlite-shm").unlink()
    with closing(sqlite3.connect(tmp_path / "folded/run.sqlite")) as db:
        (count,) = db.execute("SELECT count(*) FROM rounds").fetchone()
    stored(tmp_path / "closed", [modelled_round(0)])
    lines = in_private_mounts(require, READ_ONLY, tmp_path, "run", "no-index", "folded", "closed")
    assert lines.splitlines() == [f"interrupted {count}"] * 3 + ["complete 1"]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 3", "format 3.*Upgrade"),
        ("PRAGMA application_id = 7", "not a relaybeam run"),
        ("DROP TABLE soundings", "damaged"),
        ("DELETE FROM run", "damaged"),
        ("UPDATE rounds SET details = substr(details, 1, 40)", "damaged"),
        ("DELETE FROM measurements WHERE position = 1", "damaged"),
        ("DELETE FROM soundings", "damaged"),
        ("UPDATE measurements SET gains = substr(gains, 1, 32)", "damaged"),
        ("UPDATE measurements SET measured_sinr_db = 'high'", "damaged"),
        ("UPDATE run SET scenario = '{\"later\": 1}'", "later one"),
    ],
)
def test_a_newer_foreign_or_damaged_store_is_refused(tmp_path, statement, message):
    stored(tmp_path / "run", [modelled_round(0)])
    with closing(sqlite3.connect(tmp_path / "run/run.sqlite", isolation_level=None)) as db:
        db.execute(statement)
    with pytest.raises(InputError, match=message):
        list(open_run(tmp_path / "run").rounds())
    with pytest.raises(InputError, match=message):
        RunWriter.resume(tmp_path / "run")


def test_a_missing_or_cut_store_is_refused(tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        open_run(tmp_path / "absent")
    with pytest.raises(InputError, match=r"holds no run\.sqlite"):
        RunWriter.resume(tmp_path)
    assert not list(tmp_path.iterdir())
    path = stored(tmp_path / "run", [modelled_round(i) for i in range(20)]).folder / "run.sqlite"
    whole = path.read_bytes()
    for content in (b"", b"round,sinr\n" * 100, whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"run\.sqlite"):
            list(open_run(tmp_path / "run").rounds())


def test_a_run_of_the_first_format_opens_whole_and_answers_the_manuals_query(tmp_path):
    query = (ROOT / "docs/run-format.md").read_text().split("```sql")[1].split("```")[0]
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as db:
        db.executescript(Path(__file__).with_name("format-1.sql").read_text())
        assert db.execute(query).fetchall() == [(None, "consensus", pytest.approx(8.220706), 1)]
    run = open_run(tmp_path)
    first, second = run.rounds()
    assert (run.status, len(run.nodes), run.scenario.sim.faults[0].size) == ("complete", 5, 25)
    assert second.measurements[0].failure.kind == "clipped"
    # The prediction follows from the arrays only if every one of them was decoded rightly.
    sounding, valid = first.soundings[0], first.measurements[0]
    network = Network(sounding.F, sounding.g, first.powers, first.budget)
    assert sinr_db(network, valid.gains) == pytest.approx(8.348009)
    assert valid.reception.sinr_db == pytest.approx(8.220706)


def test_a_run_of_the_first_format_resumes_as_it_was_written(tmp_path):
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as db:
        db.executescript(Path(__file__).with_name("format-1.sql").read_text())
    untouched = (tmp_path / "run.sqlite").read_bytes()
    old = list(open_run(tmp_path).rounds())
    assert (tmp_path / "run.sqlite").read_bytes() == untouched

    new = replace(old[0], index=7, slack_s={"relay1": 0.002})
    writer = RunWriter.resume(tmp_path)
    writer.commit(new)
    writer.close("complete")
    assert exact(list(open_run(tmp_path).rounds())) == exact([*old, new])
    assert Scenario().loop.predict
    assert not open_run(tmp_path).scenario.loop.predict


def filled(kind):
    """A value of this type in which no field has its default."""
    match kind:
        case inspect.StructType():
            return kind.cls(**{field.name: filled(field.type) for field in kind.fields})
        case inspect.UnionType():
            return filled(kind.types[0])
        case inspect.VarTupleType():
            return (filled(kind.item_type),) * 2
        case inspect.TupleType():
            return tuple(map(filled, kind.item_types))
        case inspect.DictType():
            return {filled(kind.key_type): filled(kind.value_type)}
        case inspect.LiteralType():
            return kind.values[-1]
        case inspect.CustomType() if kind.cls is not complex:
            return np.array([[np.nan, 1j], [np.inf, 2]])
    plain = {inspect.FloatType: -np.inf, inspect.IntType: 1, inspect.StrType: "träce"}
    return (plain | {inspect.BoolType: True, inspect.CustomType: 1j})[type(kind)]


def with_every_field(real, full):
    """The `real` record, with all the fields that it leaves at their defaults from `full`."""
    if isinstance(real, tuple) and real and isinstance(real[0], msgspec.Struct):
        return tuple(with_every_field(item, full[0]) for item in real)
    if isinstance(real, dict) and real and isinstance(next(iter(real.values())), msgspec.Struct):
        return {name: with_every_field(item, *full.values()) for name, item in real.items()}
    if not isinstance(real, msgspec.Struct):
        return real
    values = {}
    for field in msgspec.structs.fields(real):
        own, other = getattr(real, field.name), getattr(full, field.name)
        unset = own is field.default or (isinstance(own, dict) and not own)
        values[field.name] = other if unset else with_every_field(own, other)
    return replace(real, **values)


def test_every_field_of_the_records_is_stored(tmp_path):
    record = with_every_field(modelled_round(0), filled(inspect.type_info(Round)))
    assert np.isnan(record.history[1].paths[0, 0])
    assert record.measurements[2].steps[1].age_s == -np.inf
    (read,) = stored(tmp_path / "run", [record]).rounds()
    assert msgspec.msgpack.encode(read, enc_hook=repr) == msgspec.msgpack.encode(
        record, enc_hook=repr
    )


def test_a_reason_that_is_not_valid_unicode_is_kept_escaped(tmp_path):
    failure = Failure(kind="algorithm", node=None, reason="caf\udce9.py")
    repeat = Repeat(part="data", algorithm=None, failure=failure)
    (read,) = stored(tmp_path / "run", [replace(modelled_round(0), repeats=(repeat,))]).rounds()
    assert read.repeats[0].failure.reason == "caf\\udce9.py"
