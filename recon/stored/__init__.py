"""What users keep: the model file, and the migrations by which older models, checkpoints and configs open."""
