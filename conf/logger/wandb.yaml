name: wandb
project: recon  # the project that runs are filed under
entity: null  # the user or team; null is the key's own
mode: auto  # online, offline, or auto: online only if you have logged in
