"""The controller and each agent on a host of its own, joined by a network that fails."""

import pytest

ROUNDS = 24
HOSTS = ("controller", "source1", "source2", "relay1", "relay2", "relay3", "destination")


@pytest.mark.slow
def test_a_run_completes_through_packet_loss_and_partitions(make_network, make_lab):
    network = make_network(HOSTS, loss_percent=2)
    address = f"tcp://{network.address('controller')}:5750"
    lab = make_lab(sources=2, relays=3, rounds=ROUNDS, address=address, selection__min_relays=2)
    for name in lab.roles:
        lab.agent(name, prefix=network.on(name))
    controller = lab.controller(prefix=network.on("controller"))
    lab.more_rounds(controller, 2)

    network.cut("relay3")
    controller.wait_for("relay3 is lost")
    lab.more_rounds(controller, 2)
    assert not lab.radio("relay3").attached

    # Now the controller is alone. Every lease runs out, and the air falls silent.
    for name in HOSTS[1:]:
        if name != "relay3":
            network.cut(name)
    controller.wait_for("Waiting 600 s")
    for name in lab.roles:
        lab.agents[name].wait_for("The lease has ended")
    assert not any(radio.attached for radio in lab.air.status().radios.values())

    # The destination comes last, so that no round is played before all are back.
    for name in HOSTS[1:]:
        network.heal(name)
        controller.wait_for(f"{name} is back")
    controller.ends(0)

    records = lab.checked_rounds()
    assert lab.stored().status == "complete" and len(records) == ROUNDS
    assert (0, 1) in [record.available for record in records]
    assert records[-1].available == (0, 1, 2)
    assert not any(record.point for record in records)
    assert network.packets_lost("controller") > 0 < network.packets_lost("destination")
