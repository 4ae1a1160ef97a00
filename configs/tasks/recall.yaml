# MAD's in-context recall, at its baseline setting.
task:
  class_path: kla.data.synthetic.InContextRecall
  init_args: {vocab_size: 16, seq_len: 128, batch_size: 4}
model:
  mixers: full
  num_hidden_layers: 1
  intermediate_size: 32
  initializer_range: 0.1
  optimizer: adamw
  schedule: cosine
  lr: 3e-3
  final_lr_ratio: 0.1
  betas: [0.9, 0.99]
  warmup_steps: 50
  weight_decay: 0
trainer: {max_steps: 1000}
