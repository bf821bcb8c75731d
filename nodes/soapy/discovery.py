"""List the radios that SoapySDR finds on this host, with the roles that each can fill."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

from nodes.radio import RadioFault, Role
from nodes.soapy.binding import driver_versions, load_binding, parse_args
from nodes.soapy.drivers import DRIVERS, identify

# What tells one device from another, in order of preference.
_IDENTIFIERS = ("serial", "uri", "addr", "hostname")


class FoundRadio(Struct, frozen=True, kw_only=True):
    """One radio that a driver listed. It was not opened, so `roles` follows from its driver."""

    args: str  # the SoapySDR arguments that select it, ready for a node of a lab file
    label: str  # the driver's own description
    driver: str
    roles: tuple[Role, ...]
    note: str  # why it cannot fill the other roles, or empty


def find_radios(named: Iterable[str] = ()) -> list[FoundRadio]:
    """List the radios on this host's USB ports, and those that match the arguments in `named`.

    No radio is opened. A driver that searches the network is asked only if `named` has it, as in
    `find_radios(["driver=uhd,addr=192.168.10.2"])`. Raises `RadioFault` if SoapySDR, or a driver
    in `named`, is not installed.
    """
    soapy = load_binding()
    searches = []
    for text in named:
        searches.append(parse_args(soapy, text))
        driver_versions(soapy, searches[-1]["driver"])
    for text in dict.fromkeys(driver.usb_search for driver in DRIVERS if driver.usb_search):
        search = parse_args(soapy, text)
        try:
            driver_versions(soapy, search["driver"])
        except RadioFault:
            continue
        searches.append(search)

    # A radio is listed once for each of its addresses, and by each search that matches it.
    radios: dict[str, FoundRadio] = {}
    for search in searches:
        for listed in map(dict, soapy.Device.enumerate(_join(search))):
            radio = _describe(search, listed)
            # Both of Lime's drivers, `lime` and `limesuiteng`, list the same boards.
            family = radio.driver.removesuffix("suiteng")
            serial = listed.get("serial")
            radios.setdefault(f"{family} {serial}" if serial else radio.args, radio)
    return list(radios.values())


def _describe(search: Mapping[str, str], listed: Mapping[str, str]) -> FoundRadio:
    # The simulator's module lists the key of the driver that it imitates.
    driver = identify(listed.get("driver_key", ""), search["driver"])
    args = dict(search)
    for key in _IDENTIFIERS:
        # A comma would end the value in a string of device arguments.
        if listed.get(key) and "," not in listed[key]:
            args[key] = listed[key]
            break
    # `untimed` says why a driver cannot time a burst, and is empty if it can.
    return FoundRadio(
        args=_join(args),
        label=listed.get("label", driver.name),
        driver=driver.name,
        roles=("destination",) if driver.untimed else ("source", "relay", "destination"),
        note=driver.untimed and f"It can only be the destination: it {driver.untimed}.",
    )


def _join(args: Mapping[str, str]) -> str:
    ordered = {"driver": args["driver"], **args}
    return ",".join(f"{key}={value}" for key, value in ordered.items())
