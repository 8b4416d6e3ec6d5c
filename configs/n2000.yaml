# The densest signals are near the limit of recovery, so training sees more of them.
model: {networks: [adaptive]}
data: {n: 2000, snr_db: 40, train_density: [0.026, 0.032], validation_size: 3000}
trainer: {max_steps: 2000}
