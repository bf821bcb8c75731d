import signal

from nodes.children import start_child, stop_children
from tests.lab import wait_until


def test_a_child_leaves_when_asked_and_one_that_will_not_is_killed(tmp_path):
    ready = "import pathlib, sys, time; pathlib.Path(sys.argv[1]).touch(); "
    (tmp_path / "willing.py").write_text(ready + "sys.stdin.read()")
    (tmp_path / "stubborn.py").write_text(ready + "time.sleep(600)")
    children = [
        start_child(name, [str(tmp_path / f"{name}.ready")], env={"PYTHONPATH": str(tmp_path)})
        for name in ("willing", "stubborn")
    ]
    try:
        wait_until(lambda: len(list(tmp_path.glob("*.ready"))) == 2, "both children")
    finally:
        stop_children(children)
    assert [child.returncode for child in children] == [0, -signal.SIGKILL]
