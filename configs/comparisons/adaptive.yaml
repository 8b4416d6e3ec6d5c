# The adaptive network on the benchmark and on harder matrices, each with a config of its own.
sweep:
  config:
    - configs/noiseless.yaml
    - configs/snr40.yaml
    - configs/snr20.yaml
    - configs/n1000.yaml
    - configs/n2000.yaml
    - configs/condition50.yaml
    - configs/condition50_snr40.yaml
data: {test_size: 10000, baselines: [vamp, vamp_published, refitted_lasso, oracle]}
