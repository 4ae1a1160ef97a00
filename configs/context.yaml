# Each sequence split over all GPUs. Put it after another config, and add --config fsdp to shard the weights too:
#   kla train --config fineweb-45m --config context --data.seq_len 65536 --data.batch_size 1
context_parallel: all
trainer:
  devices: auto
