defaults:
  - default
  - _self_

name: ddp
accelerator: cuda
devices: auto
