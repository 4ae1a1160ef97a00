# Selective copying at the sizes of MAD's baseline. Add --task.published true for MAD's own layout.
task:
  class_path: kla.data.synthetic.SelectiveCopying
  init_args: {vocab_size: 16, seq_len: 256, copies: 16, grow_from: 34, grow_steps: [1000, 2600], batch_size: 4, val_samples: 512}
model:
  mixers: full
  hidden_size: 64
  num_hidden_layers: 2
  intermediate_size: 64
  tie_word_embeddings: false
  initializer_range: 0.1
  optimizer: adamw
  schedule: cosine
  lr: 4e-3
  final_lr_ratio: 0
  betas: [0.9, 0.99]
  warmup_steps: 50
  weight_decay: 0
trainer: {max_steps: 5000}
