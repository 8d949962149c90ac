# Arguments of pytorch_lightning.Trainer. Add others with +trainer.NAME=VALUE.
accelerator: cpu
devices: 1
num_nodes: 1
max_steps: ${optimizer.schedule.steps} # only stops the run; the schedule keeps its own length
