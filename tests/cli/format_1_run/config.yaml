model: {networks: [iista], depth: 2, tied: false, learning_rate: 0.04, warmup: 0.1, clip: 1.0,
        loss: log_nmse}
data: {m: 6, n: 8, density: 0.2, train_density: 0.2, snr_db: 30, train_snr_db: 30, batch_size: 8,
       steps_per_epoch: 5, validation_size: 8, test_size: 8}
trainer: {max_steps: 10}
