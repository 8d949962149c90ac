import itertools
import os
import signal
from pathlib import Path

import pytest
import torch

from tests.training import jobs
from tests.training.jobs import ALLOW, TINY, checkpoint, train


def test_two_ranks_share_weights_and_metrics_but_not_particles(tmp_path):
    # Both ranks get the one training sequence, so only their noise can set them apart.
    witness = f"+trainer.callbacks=[{{_target_:{jobs.PARTS}.Witness,folder:'{tmp_path}'}}]"
    job = [*jobs.FAULTY_BASE, *jobs.faulty(steps="[3]", rank=1), witness, "data.num_train=1"]
    train(*job, "trainer=ddp_cpu", "logging.every_steps=2", "trainer.max_steps=5")
    (folder,) = Path("runs").iterdir()
    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    assert first["pid"] != second["pid"]
    for ours, theirs in zip(first["steps"], second["steps"], strict=True):
        assert torch.equal(ours["y"], theirs["y"])
        assert torch.equal(ours["weights"], theirs["weights"])
        assert not torch.isin(ours["particles"], theirs["particles"]).any()
    weights = [step["weights"] for step in first["steps"]]
    moved = [not torch.equal(*pair) for pair in itertools.pairwise(weights)]
    assert moved == [True, True, False, True]  # A fault on rank 1 alone is skipped by both.
    log_z = torch.cat([step["log_z"] for rank in (first, second) for step in rank["steps"][:2]])
    assert jobs.scalars(folder, "train/bound")[2] == pytest.approx(float(log_z.mean()))
    assert jobs.metrics(folder)["skipped_steps"] == 1
    assert not torch.distributed.is_initialized()
    assert "MASTER_PORT" not in os.environ


def test_two_ranks_resume_after_sigterm_to_the_weights_of_a_sweep_of_two_rank_jobs():
    job = [*TINY, "trainer=ddp_cpu", "evaluation.every_steps=3"]
    with jobs.running(*job, "output_dir=broken", "trainer.max_steps=100000") as process:
        jobs.wait_for_step(process, "broken", 2)
        process.send_signal(signal.SIGTERM)
        process.communicate(timeout=120)  # This ends only when no rank holds the pipe any more.
    assert process.returncode == 128 + signal.SIGTERM
    end = f"trainer.max_steps={checkpoint('broken')['global_step'] + 4}"
    train("resume=broken", ALLOW, end)
    job.remove("trainer=ddp_cpu")
    train("--multirun", *job, end, "trainer=ddp_cpu,cpu", "output_dir=sweep")
    assert sorted(path.name for path in Path("sweep").iterdir()) == ["0", "1", "multirun.yaml"]
    jobs.assert_same_weights("broken", "sweep/0")
    assert jobs.metrics("sweep/1")["test/log_z"] != jobs.metrics("sweep/0")["test/log_z"]


def test_several_nodes_need_a_launcher(refusal):
    assert "torchrun or srun" in refusal(*TINY, "trainer=ddp_multinode")
