"""The advice that follows each of OpenSSH's own errors."""

import pytest

from testbed.lab.ssh import explain_failure


@pytest.mark.parametrize(
    ("said", "advice"),
    [
        ("Bad owner or permissions on /home/u/.ssh/config", "Correct that file"),
        ("/home/u/.ssh/config: terminating, 1 bad configuration options", "Correct that file"),
        ("ssh: Could not resolve hostname roof: Name or service not known", "the node's `host`"),
    ],
)
def test_a_fault_in_the_configuration_is_told_from_a_wrong_host(said, advice):
    explanation = explain_failure("roof", 255, [said])
    assert said in explanation and advice in explanation
