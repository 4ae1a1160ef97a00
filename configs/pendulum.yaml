# A pendulum's angle, with error bars, from noisy images at uneven times.
dataset:
  class_path: kla.data.pendulum.Pendulum
model:
  num_layers: 2
  num_heads: 4
  batch_size: 16
  lr: 0.008
trainer: {max_steps: 2400}
