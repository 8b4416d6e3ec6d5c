model: {networks: [adaptive]}
data: {snr_db: 20}
