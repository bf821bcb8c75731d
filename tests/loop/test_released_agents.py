"""This controller with agents of the first release, and that release's with these agents."""

from contextlib import closing

import pytest

from tests.first_release import unpack_first_release
from tests.lab import Lab


@pytest.fixture(scope="module")
def released(tmp_path_factory, require):
    """The options that run a command from the first release's source, taken from git."""
    folder = unpack_first_release(tmp_path_factory.mktemp("release"))
    require(folder, "the first release is not in this checkout's history")
    return {"env": {"PYTHONPATH": str(folder)}}


@pytest.mark.parametrize(
    "old", [("source1", "source2", "relay1", "relay2", "destination"), ("relay2",)]
)
def test_released_agents_get_their_gains_first(tmp_path, released, old):
    with closing(Lab(tmp_path, sources=2, rounds=3)) as lab:
        for name in lab.roles:
            lab.agent(name, **(released if name in old else {}))
        lab.controller().ends(0)
        ages_s = [record.measurements[0].age_s for record in lab.checked_rounds()]
        # The data is ordered only after the sounding, which adds the lead time to the age.
        assert len(ages_s) == 3 and min(ages_s) > 0.035
        assert not any("malformed" in agent.output for agent in lab.agents.values())


@pytest.mark.parametrize(
    "key", [{"loop__modulation": "16qam"}, {"consensus__runs_on": "relays"}], ids=str
)
def test_what_protocol_1_cannot_ask_is_refused_with_the_agent_to_upgrade(tmp_path, released, key):
    with closing(Lab(tmp_path, rounds=1, **key)) as lab:
        for name in lab.roles:
            lab.agent(name, **(released if name == "relay2" else {}))
        assert "only protocol 1: relay2. Upgrade" in lab.controller().ends(1)


def test_a_released_controller_drives_these_agents(tmp_path, released):
    with closing(Lab(tmp_path, rounds=2)) as lab:
        scenario = tmp_path / "lab.toml"
        scenario.write_text(scenario.read_text().replace('host = ""', ""))
        lab.all_agents()
        lab.controller(**released).ends(0)
        assert len(lab.checked_rounds()) == 2
