import shutil

import pytest

from nodes.errors import InputError
from nodes.keys import make_keys, read_private, read_public


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_fresh_lab_gets_its_keys_and_none_is_ever_replaced(cli, tmp_path):
    (tmp_path / "lab").mkdir()
    cli("init", "--lab", "lab/lab.toml")
    first = cli("keys", "lab/lab.toml").stdout
    folder = tmp_path / "lab/keys"
    public = read_public(folder)
    assert public.keys() == {"controller", "source1", "relay1", "relay2", "destination"}
    for name in public:
        key = read_private(folder / f"{name}.key")
        assert (folder / f"{name}.key").stat().st_mode & 0o777 == 0o600
        assert (key.public, key.controller) == (public[name], public["controller"])
        assert key.public in first and key.secret not in first + repr(key)
    assert "relay1.key goes to the host of relay1" in first

    (folder / "relay1.key").rename(tmp_path / "relay1.key")
    before = contents(folder)
    assert "missing" in cli("keys", "lab/lab.toml", "--name", "relay3", "--list").stdout
    assert contents(folder) == before
    again = cli("keys", "lab/lab.toml", "--name", "relay3").stdout
    assert again.count("new:") == 1 and "relay1.key is not in this folder" in again
    assert contents(folder).keys() - before.keys() == {"relay3.key", "relay3.pub"}
    assert before.items() <= contents(folder).items()


def test_the_list_shows_keys_that_will_be_refused(cli, tmp_path):
    for folder in ("keys", "other"):
        make_keys(tmp_path / folder, ["a", "b"])
    for name in ("a.key", "b.key", "b.pub"):
        shutil.copy(tmp_path / "other" / name, tmp_path / "keys")
    listing = cli("keys").stdout
    assert "a.pub belongs to another key" in listing and "for another controller" in listing


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "holds no keys"),
        (["--name", "../up"], "cannot name a node"),
        (["loopback.toml"], "makes its own keys"),
        (["absent.toml"], "absent.toml"),
    ],
)
def test_bad_input_makes_nothing(cli, tmp_path, arguments, message):
    (tmp_path / "loopback.toml").write_text("rounds = 1")
    assert message in cli("keys", *arguments, status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["loopback.toml"]


def test_a_lost_controller_key_is_not_made_anew_under_the_nodes_feet(tmp_path):
    make_keys(tmp_path, ["a"])
    (tmp_path / "controller.key").unlink()
    with pytest.raises(InputError, match="Put it back"):
        make_keys(tmp_path, ["b"])


def test_bad_key_files_are_named(tmp_path):
    make_keys(tmp_path, ["a", "b"])
    a, b = (read_private(tmp_path / f"{name}.key") for name in "ab")
    path, text = tmp_path / "a.key", (tmp_path / "a.key").read_text()
    for damaged in (text[:50], text.replace(a.secret, b.secret), text.replace(a.secret, "#" * 40)):
        path.write_text(damaged)
        with pytest.raises(InputError, match=r"a\.key is not a relaybeam key"):
            read_private(path)
    path.write_text(text.replace("\n", "\r\n"), encoding="utf-16")
    assert read_private(path) == a
    path.chmod(0o640)
    with pytest.raises(InputError, match="chmod 600"):
        read_private(path)
    with pytest.raises(InputError, match="holds no private key"):
        read_private(tmp_path / "a.pub")
    shutil.copy(tmp_path / "a.pub", tmp_path / "b.pub")
    with pytest.raises(InputError, match="hold the same key"):
        read_public(tmp_path)
    (tmp_path / "b.pub").write_text(f"name = 'b'\npublic = '{'#' * 40}'")
    with pytest.raises(InputError, match=r"b\.pub is not a relaybeam key"):
        read_public(tmp_path)
