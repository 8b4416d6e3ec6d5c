# The LISTA family without noise. All settings were chosen on validation signals. In trials at
# 125 x 250, a higher rate served LISTA-CP better, and growing layer by layer cost LISTA 5 dB.
model:
  networks: [alista, lista_cpss, lista_cp, lista]
  layer_args:
    alista: {decay: 0.68, percent: 1.5, max_percent: 12.0}
    lista_cpss: {decay: 0.68, percent: 1.5, max_percent: 12.0}
  progressive: {alista: 0.6, lista_cpss: 0.6}
  learning_rate: {alista: 0.06, lista_cpss: 0.06, lista_cp: 0.08}
data: {train_density_ratio: 1.1, batch_size: 96, validation_size: 4000}
trainer: {max_steps: 1200}
