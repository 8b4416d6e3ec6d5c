# The adaptive network on wider and on ill-conditioned matrices.
seeds: 1
sweep:
  config:
    - configs/n1000.yaml
    - configs/n2000.yaml
    - configs/condition50.yaml
    - configs/condition50_snr40.yaml
data: {test_size: 10000, baselines: [vamp, vamp_published, oracle]}
