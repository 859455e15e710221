# python recipes/lightning_cli.py --config configs/lightning/shop.yaml
# For two processes, add --trainer.strategy ddp --trainer.devices 2
seed_everything: 0
data:
  choices: "dataset:shop/choices"
  variables: [price]
  rank: 2
model:
  texts: "dataset:shop/products"
  encoder: "sentence-transformers/all-MiniLM-L6-v2"
  depth: top
trainer:
  accelerator: cpu
  max_epochs: 60
  log_every_n_steps: 1
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: out}
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val_loss, patience: 10}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_loss, save_last: true}
    - class_path: torchproxy.LM1Monitor
      init_args: {every: 10}
