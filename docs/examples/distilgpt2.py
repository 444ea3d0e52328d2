"""An unchanged language model, on workers of which one hangs and one lies.

It needs `pip install torch transformers`, and downloads distilgpt2 (350 MB) the first time.
"""

import copy
import math

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import gpucc

NAME = "distilbert/distilgpt2"
tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModelForCausalLM.from_pretrained(NAME).eval()  # without dropout, so that two runs can agree
prompt = tokenizer("The fastest way to multiply two matrices is", return_tensors="pt")
lesson = tokenizer("A coded product survives workers that stall, die or lie.", return_tensors="pt")


def generate():
    return model.generate(**prompt, max_new_tokens=12, do_sample=False, pad_token_id=tokenizer.eos_token_id)[
        0
    ]


def train():
    student, losses = copy.deepcopy(model), []
    optimizer = torch.optim.SGD(student.parameters(), lr=1e-3)
    for _ in range(3):
        optimizer.zero_grad()
        loss = student(**lesson, labels=lesson.input_ids).loss
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


plain_tokens, plain_losses = generate(), train()

workers = {
    "healthy": gpucc.Worker("cpu"),
    "hangs": gpucc.SimulatedWorker("cpu", hang_after=3),
    "lies": gpucc.SimulatedWorker("cpu", corrupt_after=3),
    "healthy too": gpucc.Worker("cpu"),
}
with gpucc.Engine(list(workers.values()), verify=True) as engine:
    with gpucc.torch_mode(engine) as stats:
        tokens, losses = generate(), train()
    states = {name: worker.state for name, worker in zip(workers, engine.stats().workers, strict=True)}

print(f"PyTorch: {tokenizer.decode(plain_tokens)!r}\ngpucc:   {tokenizer.decode(tokens)!r}")
for plain, ours in zip(plain_losses, losses, strict=True):
    print(f"loss {plain:.6f} by PyTorch, {ours:.6f} by gpucc")
print(stats, states, sep="\n")

assert torch.equal(tokens, plain_tokens)
assert all(math.isclose(x, y, rel_tol=1e-4) for x, y in zip(losses, plain_losses, strict=True))
assert [name for name, state in states.items() if state == "set aside"] == ["lies"]
