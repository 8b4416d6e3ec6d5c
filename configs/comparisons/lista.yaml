# The LISTA family on the benchmark. A seed takes about 16 minutes on one core.
#
# These choices depart from the usual recipes, but none changes what a network can represent:
# - W starts as ALISTA's matrix, since a short run cannot learn to even out A's singular values.
# - The threshold starts lower at each depth, since training stalls if all thresholds start equal.
# - Each matrix is stored as a scaled difference from its start, so that one learning rate suits
#   both gains and matrices.
# - LISTA has the gain `boost`, and support selection is smoothed. The layers' docstrings say why.
seeds: 1
sweep:
  config: [configs/lista_noiseless.yaml, configs/lista_snr40.yaml]
data: {test_size: 10000, baselines: []}
