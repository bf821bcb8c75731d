"""The two-hop model and the algorithms that choose the relays' gains, as functions on arrays.

`algorithms.Beamformer` runs any algorithm on one network, and `batch.solve_batch` on many. "The
paper" and its equation numbers are those of Ruan and de Lamare, arXiv 1707.00953.
"""
