model: {networks: [adaptive]}
data: {n: 1000, snr_db: 40, train_density: [0.05, 0.055]}
