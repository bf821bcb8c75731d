from dataclasses import replace

import numpy as np

from testbed.beamforming.algorithms import solve
from testbed.beamforming.options import Consensus, Options
from testbed.study.convergence import convergence
from testbed.study.plan import CONSENSUS_STUDY


def test_consensus_converges_on_every_graph_and_the_printed_iteration_does_not():
    study = replace(CONSENSUS_STUDY, draws=15)
    (*mended, printed), curves = convergence(study)
    assert [outcome.topology for outcome in mended] == ["ring", "line", "star", "complete"]
    assert all(outcome.worst_error < 1e-6 for outcome in mended)
    assert printed.median_error > 0.25 and printed.median_power > 2
    sent = [solve("consensus", study.networks(draw)[0]).exchanges for draw in range(15)]
    assert (mended[0].median_exchanges, mended[0].most_exchanges) == (np.median(sent), max(sent))
    ring = [point for point in curves if (point.algorithm, point.topology) == ("consensus", "ring")]
    assert ring[0].median_error > 0.25 and ring[-1].exchanges == max(sent)


def test_an_edge_list_is_studied_beside_the_named_topologies():
    options = Options(consensus=Consensus(edges=((0, 2), (2, 1)), iterations=3))
    outcomes, _ = convergence(replace(CONSENSUS_STUDY, relays=(3,), options=options, draws=2))
    assert [outcome.topology for outcome in outcomes[-2:]] == ["edges", "edges"]
    assert outcomes[-1].most_exchanges == 3 * 4
