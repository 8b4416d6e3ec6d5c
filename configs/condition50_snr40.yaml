# An ill-conditioned matrix wants a damping of its own in each layer.
model: {networks: [adaptive], tied: false}
data: {condition: 50, snr_db: 40, train_density_ratio: [1.0, 1.1]}
