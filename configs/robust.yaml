# One network for any sparsity and noise. This loss keeps noisy signals from drowning clean ones.
model: {networks: [adaptive], loss: mean_log_nmse}
data: {density: [0.02, 0.16], snr_db: [15, 80]}
trainer: {max_steps: 2000}
