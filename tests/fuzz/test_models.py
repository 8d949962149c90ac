"""Generated models: the compiled path gives the eager values, gradients and errors.

FUZZ_CASES sets how many are tried. One in forty goes through the C++ compiler; the others run the
traced graphs as they are.
"""

import copy
import math
import os
import warnings
from collections import Counter, OrderedDict
from dataclasses import dataclass

import pytest
import torch
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from torch import distributions as td
from torch import nn
from torch.nn import functional

import torchsmc
from torchsmc.core.compiled import compile as compiling

CASES = int(os.environ.get("FUZZ_CASES", "6"))


def written_in_place(x, m, step):
    result = x.clone()
    result[..., 0] += m.gain
    return result.mul_(m.constant)


def with_jitter(x, m, step):
    matrix = torch.ones(2, 2) + torch.eye(2) * (step.t != 3)
    try:
        return x * torch.linalg.cholesky(matrix)[1, 1]
    except torch.linalg.LinAlgError:
        return x / 2


def label(step):
    """`[B, 1]`, from 0 to 2 unless the case has a bad one."""
    return step.inputs[..., 1].long()


def identity(x):
    return torch.eye(x.shape[-1])


# Each takes and gives `[B, N, D]`.
OPERATIONS = {
    "tanh": lambda x, m, step: x.tanh(),
    "expm1": lambda x, m, step: torch.expm1(1e-6 * x) * 1e6,
    "log1p": lambda x, m, step: x.square().log1p(),
    "atanh": lambda x, m, step: torch.atanh(1e-5 * x.sin()) * 1e5,
    "softplus": lambda x, m, step: functional.softplus(x) + functional.logsigmoid(x),
    "elu": lambda x, m, step: functional.elu(m.gain * x),
    "clamp": lambda x, m, step: x.clamp(-0.7, 1.1),
    "remainder": lambda x, m, step: x % math.tau,
    "constant": lambda x, m, step: m.constant * x + m.options["shift"],
    "gain": lambda x, m, step: x * m.gain.exp() - m.scale,
    "linear": lambda x, m, step: m.linear(x),
    "norm": lambda x, m, step: functional.layer_norm(
        torch.cat([x, 1 - x, x * x], -1), [3 * m.size]
    )[..., : m.size],
    "dropout": lambda x, m, step: functional.dropout(x, 0.3),
    "noise": lambda x, m, step: x + 0.1 * torch.randn_like(x),
    "own_draw": lambda x, m, step: step.sample(td.Independent(td.Normal(x, 0.2), 1)),
    "softmax": lambda x, m, step: x.softmax(-1) + x.logsumexp(-1, keepdim=True),
    "cumsum": lambda x, m, step: x.cumsum(-1).flip(-1).roll(1, -1),
    "sort": lambda x, m, step: x.sort(-1).values,
    "across_particles": lambda x, m, step: x - x.mean(1, keepdim=True) / 2,
    "across_sequences": lambda x, m, step: x + x.sum(0, keepdim=True) / 9,
    "solve": lambda x, m, step: torch.linalg.solve(identity(x) + x[..., None] * x[..., None, :], x),
    "in_place": written_in_place,
    "detach": lambda x, m, step: x.detach().sin() + x.data.cos() + x,
    "time": lambda x, m, step: x + torch.cos(0.7 * step.t) + step.t / 7,
    "where": lambda x, m, step: torch.where(step.t > 2, x, -x),
    "inputs": lambda x, m, step: x + step.inputs[..., :1],
    "from_list": lambda x, m, step: x + torch.tensor([step.t.sin(), m.scale, 0.5]).prod(),
    "new_tensor": lambda x, m, step: x * x.new_tensor([[m.scale], [step.t]]).mean().cos(),
    "table": lambda x, m, step: x + m.table[step.t % 3],
    "index": lambda x, m, step: x + m.table[label(step)][..., None],
    "take": lambda x, m, step: x + m.table.take(label(step))[..., None],
    "one_hot": lambda x, m, step: x + (functional.one_hot(label(step), 3) * m.table).sum(-1, True),
    "scatter": lambda x, m, step: (
        x + (torch.zeros(len(x), 3).scatter(1, label(step), 1.0) @ m.table)[:, None, None]
    ),
    "index_add": lambda x, m, step: (
        x + m.table.index_add(0, label(step)[:, 0], x[:, 0, 0]).square().mean().tanh()
    ),
    "divide": lambda x, m, step: x + 7 // (3 - label(step))[..., None] / 7,
    "jitter": with_jitter,
    "nan": lambda x, m, step: x + (3.5 - step.t).log(),
}
# These need the eager path, and must say so.
DECLINED = {
    "full": lambda x, m, step: x + torch.full((1,), step.t * 0.1),
    "math": lambda x, m, step: x + math.cos(step.t),
    "branch": lambda x, m, step: x if step.t > 2 else -x,
    "format": lambda x, m, step: x + float(f"{m.scale:.2f}"),
    "mask": lambda x, m, step: x + x[x > 0].sum() / 50,
}
ALL = OPERATIONS | DECLINED

TRANSITIONS = {
    "normal": lambda mean, m: td.Independent(td.Normal(mean, m.scale), 1),
    "student": lambda mean, m: td.Independent(td.StudentT(5.0, mean, 0.5), 1),
    "laplace": lambda mean, m: td.Independent(td.Laplace(mean, m.gain.exp()), 1),
    "uniform": lambda mean, m: td.Independent(td.Uniform(mean - 1, mean + m.scale), 1),
    "gamma": lambda mean, m: td.Independent(td.Gamma(2 + mean.tanh(), 2.0), 1),
    "bernoulli": lambda mean, m: td.Independent(td.Bernoulli(logits=mean), 1),
    "correlated": lambda mean, m: td.MultivariateNormal(mean, identity(mean) * m.scale + 0.2),
}
# Each can give 0 and 1.
EMISSIONS = {
    "normal": lambda x, m: td.Normal(x, m.gain.exp()),
    "cauchy": lambda x, m: td.Cauchy(x, m.scale),
    "poisson": lambda x, m: td.Poisson(functional.softplus(x + m.gain)),
    "bernoulli": lambda x, m: td.Bernoulli(logits=x * m.gain),
    "binomial": lambda x, m: td.Binomial(4, (x + m.gain).sigmoid()),
    "negative_binomial": lambda x, m: td.NegativeBinomial(3.0, logits=x.tanh() + m.gain),
    "categorical": lambda x, m: td.Categorical(logits=x[..., None] * m.table),
    "window": lambda x, m: td.Uniform(x - 2 - m.gain.exp(), x + 3),
}


@dataclass(frozen=True)
class Case:
    operations: list[str]
    transition: str
    emission: str
    size: int
    constant: float
    lengths: list[int]
    num_particles: int
    dtype: torch.dtype
    missing: bool
    bad_label: int | None
    history: bool
    tracked: bool
    threshold: float
    resampler: str
    gradient: str
    seed: int


cases = st.builds(
    Case,
    operations=st.lists(
        st.sampled_from([*OPERATIONS, *OPERATIONS, *DECLINED]), min_size=1, max_size=4
    ),
    transition=st.sampled_from(list(TRANSITIONS)),
    emission=st.sampled_from(list(EMISSIONS)),
    size=st.integers(1, 4),
    constant=st.sampled_from([0.5, -1, 0.0, 2, True, 1e-9]),
    lengths=st.lists(st.integers(2, 6), min_size=1, max_size=3),
    num_particles=st.sampled_from([5, 1, 2, 17]),
    dtype=st.sampled_from([torch.float64, torch.float32]),
    missing=st.booleans(),
    bad_label=st.sampled_from([None, None, None, 3, -1, -4]),
    history=st.booleans(),
    tracked=st.sampled_from([True, True, False]),
    threshold=st.sampled_from([0.77, 0, 1]),
    resampler=st.sampled_from(["systematic", "multinomial", "stratified"]),
    gradient=st.sampled_from(["pathwise", "stop_gradient", "score"]),
    seed=st.integers(0, 2**16),
)


class Generated(torchsmc.StateSpaceModel):
    def __init__(self, case):
        super().__init__()
        self.parts = (
            [ALL[name] for name in case.operations],
            TRANSITIONS[case.transition],
            EMISSIONS[case.emission],
        )
        self.size, self.constant, self.options = case.size, case.constant, {"shift": 0.1}
        self.gain, self.table = nn.Parameter(torch.tensor(-0.3)), nn.Parameter(torch.randn(3))
        self.linear = nn.Linear(case.size, case.size)
        self.register_buffer("scale", torch.tensor(0.6))

    def initial(self):
        return td.Independent(td.Normal(torch.zeros(self.size), 1.0), 1)

    def transition(self, x, step):
        for operation in self.parts[0]:
            x = operation(x, self, step)
        return self.parts[1](3 * (x / 3).tanh(), self)

    def emission(self, x, step):
        return self.parts[2](x.mean(-1), self)


def outcome(smc, case, y, inputs):
    """The results, the gradients and the next random number, or else the error."""
    torch.manual_seed(case.seed)
    try:
        with torch.set_grad_enabled(case.tracked):
            out = smc(y, inputs=inputs, lengths=torch.tensor(case.lengths), history=case.history)
        values = [out.log_z_steps, out.ess, out.particles, out.log_weights]
        values += [out.trajectories()] if case.history else []
        if out.log_z.requires_grad:
            loss = (out.log_z * torch.arange(1, len(y) + 1))[out.log_z.isfinite()].sum()
            values += torch.autograd.grad(loss, [inputs, *smc.parameters()], materialize_grads=True)
    except (RuntimeError, ValueError, IndexError) as error:
        return f"{type(error).__name__}: {error}"
    return [*values, torch.rand(())]


def check(case, tally):
    torch.manual_seed(case.seed)
    eager = torchsmc.SMC(
        Generated(case),
        num_particles=case.num_particles,
        ess_threshold=case.threshold,
        resampler=case.resampler,
        gradient=case.gradient,
    ).to(case.dtype)
    compiled, model = copy.copy(eager), eager.model
    compiled.compile()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # The second call has other data and parameters; the third, other Python values too.
        for call in range(2 + ("constant" in case.operations)):
            shape = len(case.lengths), max(case.lengths)
            y = torch.randint(2, shape).to(case.dtype)
            y[torch.rand(shape) < 0.3 * case.missing] = math.nan
            inputs = torch.stack([torch.randn(shape), torch.randint(3, shape)], -1).to(case.dtype)
            if case.bad_label is not None and call == 1:
                inputs[0, case.lengths[0] - 1, 1] = case.bad_label
            found, expected = (
                outcome(s, case, y, inputs.requires_grad_()) for s in (compiled, eager)
            )
            if isinstance(found, str) or isinstance(expected, str):
                assert found == expected
                tally["calls that raise"] += 1
            else:
                tolerance = 1e-8 if case.dtype == torch.float64 else 1e-3
                # A sequence that has lost all its weight may hold NaN, on both paths alike.
                torch.testing.assert_close(
                    found, expected, rtol=tolerance, atol=tolerance, equal_nan=True
                )
                tally["calls that agree"] += 1
            model.gain.data += 0.2
            model.scale = model.scale * 1.3
            if call == 1:
                model.options["shift"] = -0.4
    said = [str(w.message) for w in caught if "The compiled sweep" in str(w.message)]
    assert len(said) <= bool({"jitter", *DECLINED}.intersection(case.operations)), said
    tally.update(models=1, declined=len(said))


@pytest.mark.filterwarnings("ignore:gradient=.score. is unbiased")
@pytest.mark.parametrize("native", [False, True], ids=["traced", "native"])
def test_compiled_equals_eager(native, monkeypatch):
    count, tally = CASES // 40 if native else CASES - CASES // 40, Counter()
    if not count:
        pytest.skip("too few cases for one to be native")
    if not native:
        loops = compiling._portable_loops
        monkeypatch.setattr(compiling, "_native_loops", lambda plan, _: loops(plan, compiled=False))

    @settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(cases)
    def run(case):
        # A program of an earlier case must not stand in for this one's.
        monkeypatch.setattr("torchsmc.core.compiled.run._families", OrderedDict())
        monkeypatch.setattr("torchsmc.core.filtering.shortcut._calls", OrderedDict())
        check(case, tally)

    run()
    print(dict(tally))
