"""What Markov chain methods return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsmc.core.base.tree import Tree, leaves, tree_map
from torchsmc.inference.common.saving import FilePath, load_state
from torchsmc.inference.mcmc import convergence


@dataclass(frozen=True, kw_only=True)
class Chains:
    """S draws from each of C chains, after warm-up. Paths of a state with named parts are dicts.

    Attributes:
        samples: `[C, S, P]` for parameters, or `[C, S, T, *state]` if only paths are drawn.
        trajectories: `[C, S, T, *state]`, the paths that go with the parameters; or None.
        log_z: `[C, S]`, the log likelihood or its estimate that each draw was kept with; or None.
        accepted: `[C, S]`, whether the last proposal before each draw was accepted; or None.
        names: Of the P parameters; or None.
        interrupted: Whether Ctrl-C ended the run, so that S is less than was asked for.

    Example:
        >>> import torch
        >>> from torchsmc.inference import Chains
        >>> chains = Chains(samples=torch.randn(4, 500, 2), names=("drift", "scale"))
        >>> bool((chains.r_hat() < 1.05).all()), chains.effective_sample_size().shape
        (True, torch.Size([2]))
    """

    samples: Tree
    trajectories: Tree = None
    log_z: Tensor | None = None
    accepted: Tensor | None = None
    names: tuple[str, ...] | None = None
    interrupted: bool = False

    def r_hat(self) -> Tree:
        """The rank-normalized split R̂ of each entry of a draw. Chains that agree give about 1."""
        return tree_map(convergence.r_hat, self.samples)

    def effective_sample_size(self) -> Tree:
        """The bulk effective sample size of each entry of a draw, over all chains."""
        return tree_map(convergence.effective_sample_size, self.samples)

    def to_arviz(self) -> Any:
        """An `arviz.InferenceData`, with a variable for each name or part, or else "samples".

        The parts of `trajectories` are called "trajectories.NAME".
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install 'torchsmc[arviz]'") from error

        def arrays(tensors: Mapping[str, Tree], prefix: str = "") -> dict[str, Any]:
            found: dict[str, Any] = {}
            for name, value in tensors.items():
                if isinstance(value, dict):
                    found |= arrays(value, f"{prefix}{name}.")
                elif value is not None:
                    found[f"{prefix}{name}"] = value.detach().cpu().numpy()
            return found

        posterior = self.samples if isinstance(self.samples, dict) else {"samples": self.samples}
        if self.names is not None:
            posterior = dict(zip(self.names, self.samples.unbind(2), strict=True))
        return arviz.from_dict(
            posterior=arrays({"trajectories": self.trajectories, **posterior}),
            sample_stats=arrays({"log_z": self.log_z, "accepted": self.accepted}),
        )

    @classmethod
    def load(cls, path: FilePath) -> Chains:
        """The draws so far in a file that a method wrote as its `checkpoint`."""
        saved = load_state(path)
        if "draws" not in saved:
            raise ValueError(f"{path} holds a run of {saved['identity']['method']}, not chains.")
        names = saved["names"] and tuple(saved["names"])
        unfinished = leaves(saved["draws"])[0].shape[1] < saved["num_samples"]
        return cls(**saved["draws"], names=names, interrupted=unfinished)
