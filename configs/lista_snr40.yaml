model: {networks: [alista, lista_cpss, lista_cp, lista]}
data: {snr_db: 40, batch_size: 96, validation_size: 4000}
trainer: {max_steps: 1200}
