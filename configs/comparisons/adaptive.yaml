# The adaptive network on the benchmark, with a config of its own for each noise level.
sweep:
  config: [configs/noiseless.yaml, configs/snr40.yaml, configs/snr20.yaml]
data: {test_size: 10000, baselines: [vamp, vamp_published, refitted_lasso, oracle]}
