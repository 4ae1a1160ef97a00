# Compression at the sizes of MAD's baseline. Add --task.published true for MAD's own decoder and score.
task:
  class_path: kla.data.synthetic.Compression
  init_args: {vocab_size: 16, seq_len: 32, grow_from: 8, grow_steps: [100, 3000], batch_size: 16}
model:
  mixers: diagonal
  num_hidden_layers: 6
  intermediate_size: 16
  d_state: 4
  tie_word_embeddings: false
  initializer_range: 0.1
  lr: 6e-3
  final_lr_ratio: 0
  warmup_steps: 50
  weight_decay: 0.3  # without it, the first places that are learned keep all of the decoder's units
trainer: {max_steps: 5000}
