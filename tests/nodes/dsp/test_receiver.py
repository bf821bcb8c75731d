import numpy as np
import pytest

from nodes.dsp.reception import measure_burst
from nodes.dsp.sounding import estimate_slots
from nodes.dsp.survey import find_pilot
from nodes.dsp.waveform import payload
from nodes.messages import Block, Expected, Sought


def received(source, count, gain=1.0):
    """The waveform by its Fourier series, term by term: no code in common with the receiver."""
    period = payload(source.pattern, source.symbols).samples.astype(complex)
    n = np.arange(count)
    at = n - source.delay + source.stretch * (n - (count - 1) / 2)
    terms = np.exp(2j * np.pi * np.outer(at, np.fft.fftfreq(period.size)))
    return (
        gain * terms @ np.fft.fft(period) / period.size * np.exp(2j * np.pi * source.frequency * n)
    )


def with_noise(signal, seed=0):
    """Noise of power 1 per symbol, all scaled well under full scale."""
    rails = np.random.default_rng(seed).normal(size=(2, signal.size))
    return (0.001 * (signal + rails[0] + 1j * rails[1])).astype(np.complex64)


WANTED = Expected("wanted", 1024, 32.3, 0.03, 40e-6)
OTHER = Expected("other", 1024, 31.2, -0.02, -40e-6)
SIZE = 2048 + 64


@pytest.fixture(scope="module")
def waveforms():
    return received(WANTED, SIZE), received(OTHER, SIZE)


def test_signal_interference_and_noise_come_apart(waveforms):
    # The interferer is half a symbol off, where a receiver at one sample a symbol reads it low.
    capture = with_noise(10j * waveforms[0] + 30 * waveforms[1] + 5)
    found = measure_burst(capture, [WANTED, OTHER], True)
    assert np.array(found.powers) == pytest.approx([100e-6, 900e-6], rel=0.02)
    assert found.noise == pytest.approx(1e-6, rel=0.1)
    assert found.steady == (True, True)


def test_evm_is_the_root_of_noise_over_signal(waveforms):
    found = measure_burst(with_noise(30 * waveforms[0]), [WANTED], True)
    assert found.evm == pytest.approx(1 / 30, rel=0.08)
    assert found.bit_errors == 0


@pytest.mark.parametrize(("later", "cycles"), [(0.4, 0.2), (3, 0), (-20, 0), (0, 1.5), (7, -2)])
def test_a_burst_that_is_not_where_foreseen_is_found_and_not_read_low(waveforms, later, cycles):
    foreseen = Expected("wanted", 1024, 32.3 + later, 0.03 + cycles / 2048, 40e-6)
    found = measure_burst(with_noise(10 * waveforms[0]), [foreseen], True)
    assert found.powers[0] / found.noise == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("kept", [0.3, 0.8])
def test_a_burst_cut_short_is_not_steady(waveforms, kept):
    cut = np.arange(SIZE) < kept * SIZE
    for masks, steady in (((cut, 1), (False, True)), ((1, cut), (True, False))):
        capture = with_noise(10 * waveforms[0] * masks[0] + 5 * waveforms[1] * masks[1])
        assert measure_burst(capture, [WANTED, OTHER], True).steady == steady


def test_a_capture_of_zeros_gives_finite_numbers():
    found = measure_burst(np.zeros(SIZE, np.complex64), [WANTED, OTHER], True)
    assert (found.powers, found.noise) == ((0, 0), 0)
    assert np.isfinite(found.evm)


def pilot_in_noise(gain, leakage=0.0, seed=0):
    pilot = received(Expected("source", 512, 32.25, 0.0312, 0), 1088)
    carrier = leakage * np.exp(2j * np.pi * 0.0312 * np.arange(1088))
    return with_noise(np.pad(gain * (pilot + carrier), (2000, 3000)), seed)


def test_a_pilot_is_found_to_a_twentieth_of_a_sample_at_an_unknown_frequency():
    heard = find_pilot(pilot_in_noise(3j, 0.2j), Sought("source", 512, 100, 5900, 0, 0.04))
    assert heard.delay == pytest.approx(2032.25, abs=0.05)
    assert heard.frequency == pytest.approx(0.0312, abs=2e-5)
    assert heard.power == pytest.approx(9e-6, rel=0.1)
    assert complex(*heard.leakage) == pytest.approx(0.2j, abs=0.04)


def test_a_stale_frequency_does_not_lock_on_to_a_sidelobe():
    sought = Sought("source", 512, 0, 6000, 0.0312 + 1.93 / 1024, 0.5 / 1024)
    assert find_pilot(pilot_in_noise(30), sought).frequency == pytest.approx(0.0312, abs=1e-5)


@pytest.mark.parametrize("gain", [0, 300])
def test_neither_noise_nor_another_strong_pilot_is_taken_for_the_one_sought(gain):
    sought = Sought("another", 512, 0, 6000, 0, 0.04)
    assert not any(find_pilot(pilot_in_noise(gain, seed=seed), sought) for seed in range(5))


def test_each_slot_gives_its_own_gain_within_its_stated_variance():
    source, gains = Expected("source", 128, 10.4, 0.02, 0), np.array([5, 0.5j, 0, -20] * 2)
    clean = received(source, 8 * 288) * np.repeat(gains, 288)
    block = Block(source, tuple(range(16, 8 * 288, 288)))
    scores = []
    for seed in range(40):
        slots = estimate_slots(with_noise(clean, seed), block)
        found = np.array(slots.gains) @ [1, 1j]
        truth = 0.001 * gains * np.exp(2j * np.pi * 0.02 * (8 * 288 - 1) / 2)
        scores.append(np.abs(found - truth) ** 2 / slots.variances)
    assert np.mean(scores) == pytest.approx(1, abs=0.2)
