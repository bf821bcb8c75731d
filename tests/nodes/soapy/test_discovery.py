from types import SimpleNamespace

import pytest

from nodes.radio import RadioFault, RadioSettings
from nodes.soapy import discovery
from nodes.soapy.binding import load_binding
from nodes.soapy.discovery import find_radios
from nodes.soapy.radio import open_radio

pytestmark = pytest.mark.usefixtures("module")


def test_named_radios_are_listed_with_their_roles_and_open_by_the_listed_arguments(bench):
    named = [bench.args("lime", "relay"), bench.args("rtlsdr", "destination")]
    lime, rtlsdr = [radio for radio in find_radios(named) if "relaybeam" in radio.args]
    assert (lime.driver, lime.roles) == ("lime", ("source", "relay", "destination"))
    assert (rtlsdr.driver, rtlsdr.roles) == ("rtlsdr", ("destination",))
    assert "cannot transmit" in rtlsdr.note
    assert not bench.status("relay").attached
    settings = RadioSettings(role="relay", carrier_hz=915e6, sample_rate_hz=1e6, args=lime.args)
    bench.radios.append(open_radio(settings))
    assert bench.status("relay").attached


def test_with_every_driver_installed_none_is_asked_to_search_the_network(monkeypatch):
    asked = []

    def listed(args):
        asked.append(args)
        return [{"serial": "A1"}, {"serial": "B2"}] if "lime" in args else []

    soapy = SimpleNamespace(
        KwargsFromString=load_binding().KwargsFromString, Device=SimpleNamespace(enumerate=listed)
    )
    monkeypatch.setattr(discovery, "load_binding", lambda: soapy)
    monkeypatch.setattr(discovery, "driver_versions", lambda *_: {})
    found = [radio.args for radio in find_radios()]
    assert found == ["driver=lime,serial=A1", "driver=lime,serial=B2"]
    # UHD broadcasts unless it is given a USB type, and Pluto's driver always uses mDNS.
    assert [args for args in asked if "uhd" in args or "pluto" in args] == ["driver=uhd,type=b200"]


@pytest.mark.parametrize(("args", "words"), [("addr=x", "no driver"), ("driver=x", "no module")])
def test_a_named_driver_must_be_installed(args, words):
    with pytest.raises(RadioFault, match=words):
        find_radios([args])
