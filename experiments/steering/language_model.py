"""Steers distilgpt2 to finish a sentence with allowed words only. Z is the chance that it would.

python experiments/steering/language_model.py [--quick]

It needs the extra `steering`. The quick mode uses a tiny untrained GPT-2, and downloads nothing.
"""

import argparse
import itertools
import math
import re
import time
from dataclasses import dataclass

import torch
import transformers
from torch.distributions import Categorical

import torchsmc

NAME, PROMPT = "distilbert/distilgpt2", "My dog is"
FEW_WORDS = "a not so my good big old now in out too happy dog boy very sick fine dead here home"


@dataclass
class Task:
    """After the prompt come `least` to `most` tokens from `words`, and then the token `stop`."""

    network: torch.nn.Module
    prompt: torch.Tensor
    words: torch.Tensor
    stop: int
    least: int
    most: int

    def allowed(self, position):
        words = self.words if position < self.most else self.words[:0]
        return torch.cat([words, torch.tensor([self.stop])]) if position >= self.least else words

    def predict(self, tokens, past=None):
        """The next token's log chances `[rows, vocabulary]`, and the cache."""
        out = self.network(tokens, cache=past, use_cache=True, logits_to_keep=1)
        return out.logits[:, -1].log_softmax(-1), out.cache


class Sentences(torchsmc.FeynmanKac):
    """Draws among the allowed tokens, and weighs by the chance that they have together."""

    def __init__(self, task):
        super().__init__()
        self.task = task

    def start(self, step):
        log_chances, past = self.task.predict(self.task.prompt[None])
        past.batch_repeat_interleave(math.prod(step.shape))
        return self.choose(log_chances[None], past, step)

    def extend(self, particles, step):
        log_chances, past = self.task.predict(particles["token"].reshape(-1, 1), particles["past"])
        return self.choose(log_chances.unflatten(0, step.shape), past, step)

    def choose(self, log_chances, past, step):
        allowed = self.task.allowed(int(step.t))
        log_chances = log_chances[..., allowed]
        token = allowed[step.sample(Categorical(logits=log_chances))]
        return {"token": token, "past": past}, log_chances.logsumexp(-1)


def steer(task, num_particles, num_runs):
    return torchsmc.sweep(
        Sentences(task),
        num_steps=task.most + 1,
        num_particles=num_particles,
        batch_size=num_runs,
        finished=lambda particles: particles["token"] == task.stop,
        cache={"past": lambda past: [(layer.keys, layer.values) for layer in past.layers]},
        history=True,
    )


def enumerate_z(task):
    """The sum over every allowed sentence, with no cache and no sampler."""
    total = 0.0
    for length in range(task.least, task.most + 1):
        sentences = torch.tensor(list(itertools.product(task.words.tolist(), repeat=length)))
        for words in sentences.split(128):
            tokens = torch.cat([task.prompt.expand(len(words), -1), words], 1)
            logits = task.network(tokens, use_cache=False, logits_to_keep=length + 1).logits
            chosen = torch.cat([words, torch.full((len(words), 1), task.stop)], 1)
            terms = logits.log_softmax(-1).gather(2, chosen[..., None])
            total += terms.double().sum((1, 2)).exp().sum().item()
    return total


def reject(task, num_tries):
    """How many free samples obey. Each has a cache, and is dropped at its first wrong token."""
    log_chances, past = task.predict(task.prompt[None])
    rows, accepted = torch.zeros(num_tries, dtype=torch.long), 0
    for position in range(task.most + 1):
        sums = log_chances.exp().cumsum(-1)
        uniform = torch.rand(len(sums), len(rows) // len(sums)) * sums[:, -1:]
        tokens = torch.searchsorted(sums, uniform).flatten()
        obeys = torch.isin(tokens, task.allowed(position))
        accepted += int((obeys & (tokens == task.stop)).sum())
        goes_on = obeys & (tokens != task.stop)
        if not goes_on.any():
            break
        past.batch_select_indices(rows[goes_on])
        log_chances, past = task.predict(tokens[goes_on, None], past)
        rows = torch.arange(len(log_chances))
    return accepted


def timed(function, repeats):
    start = time.process_time()
    return [function() for _ in range(repeats)], time.process_time() - start


def mean_of(log_z):
    """The log of the mean Ẑ, and its standard error."""
    z = log_z.double().exp()
    return f"{z.mean().log():.3f} ± {z.std() / z.mean() / math.sqrt(len(z)):.3f}"


def load(quick):
    """The network, prompt and stop; a few words, and all without an e; and a decoder."""
    if quick:
        sizes = {"vocab_size": 12, "n_embd": 16, "n_layer": 2, "n_head": 2}
        config = transformers.GPT2Config(
            **sizes, initializer_range=0.3, bos_token_id=0, eos_token_id=0
        )
        network = transformers.GPT2LMHeadModel(config).eval()
        return network, torch.tensor([3, 1]), 0, torch.arange(1, 5), torch.arange(1, 9), str
    tokenizer = transformers.AutoTokenizer.from_pretrained(NAME)
    network = transformers.AutoModelForCausalLM.from_pretrained(NAME).eval()
    texts = tokenizer.batch_decode(torch.arange(len(tokenizer))[:, None])
    many = [index for index, text in enumerate(texts) if re.fullmatch(" [a-df-z]+", text)]
    prompt, few = (torch.tensor(tokenizer.encode(text)) for text in (PROMPT, f" {FEW_WORDS}"))
    return network, prompt, texts.index("."), few, torch.tensor(many), tokenizer.decode


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run")
    quick = parser.parse_args().quick
    torch.set_num_threads(1)
    torch.manual_seed(0)
    network, prompt, stop, few, many, decode = load(quick)

    task = Task(network, prompt, few, stop, 1, 3 if quick else 2)
    log_z = torch.cat([steer(task, 8, 500 if quick else 16).log_z for _ in range(12)])
    print(f"enumeration {math.log(enumerate_z(task)):.3f}, SMC {mean_of(log_z)}\n")

    print("| words | SMC, log Ẑ | seconds | rejection | seconds | for 10%: SMC | rejection |")
    print("|---|---|---|---|---|---|---|")
    examples = []
    for least, most in (1, 4), (4, 8), (10, 12):
        task = Task(network, prompt, many, stop, least, most)
        outs, seconds = timed(lambda task=task: steer(task, 16, 64 if quick else 4), 8)
        counts, their_seconds = timed(lambda task=task: reject(task, 512), 8)
        log_z, tries = torch.cat([out.log_z for out in outs]), 512 * len(counts)
        z = log_z.double().exp()
        # The time in which each brings the standard error of Ẑ down to a tenth of Z.
        ours = 100 * seconds / len(z) * z.var() / z.mean() ** 2
        theirs = 100 * their_seconds / tries * (1 - z.mean()) / z.mean()
        print(
            f"| {least} to {most} | {mean_of(log_z)} | {seconds:.1f} | {sum(counts)} of {tries} "
            f"| {their_seconds:.1f} | {ours:.1f} | {theirs:.1f} |"
        )
        tokens = outs[0].trajectories()["token"][0, outs[0].log_weights[0].argmax()].tolist()
        examples.append(decode(prompt.tolist() + tokens[: tokens.index(stop) + 1]))
    print("", *examples, sep="\n")


if __name__ == "__main__":
    main()
