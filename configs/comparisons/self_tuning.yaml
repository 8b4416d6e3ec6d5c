# The problems of adaptive.yaml and adaptive_harder.yaml. Give configs/self_tuning.yaml first.
sweep:
  data:
    - {snr_db: null}
    - {snr_db: 40}
    - {snr_db: 20}
    - {snr_db: 40, n: 1000}
    - {snr_db: 40, n: 2000}
    - {snr_db: null, condition: 50}
    - {snr_db: 40, condition: 50}
model: {networks: [self_tuning]}
data: {test_size: 10000, baselines: []}
