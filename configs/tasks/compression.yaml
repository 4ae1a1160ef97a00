# Compression at the sizes of MAD's baseline. Add --task.published true for MAD's own decoder and score.
task:
  class_path: kla.data.synthetic.Compression
  init_args: {vocab_size: 16, seq_len: 32, grow_from: 8, grow_steps: [50, 700], batch_size: 32}
model:
  mixers: steady  # at the default width of 128 it has 32 heads, so one frequency for each token
  num_hidden_layers: 1
  conv_size: 1  # with a shortcut to the last few tokens, training neglects the first ones
  intermediate_size: 16
  tie_word_embeddings: false
  initializer_range: 0.1
  optimizer: adamw
  schedule: cosine
  lr: 1e-2
  final_lr_ratio: 0
  betas: [0.9, 0.99]
  warmup_steps: 50
  weight_decay: 0.2  # without it, the first places that are learned keep all of the decoder's units
trainer: {max_steps: 4000}
