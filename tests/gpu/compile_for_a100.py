"""Compile the sampler's GPU path for an A100, and print as JSON what the programs would do.

It needs the CUDA plugin and no GPU. It runs in a process of its own, where it can tell the
library that the backend is a GPU.
"""

import json
import math
import re
from collections import Counter
from pathlib import Path

import jax
import numpy as np
from jax.experimental import topologies

import inma_jax as inma

BETA, SHAPE, FIELDS = [[1, 0.383], [0.383, 0.783]], (50, 50), 4000
ARRAY = re.compile(r"\b(?:pred|[a-z](\d+))\[([\d,]*)\]")
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def shapes_in(text):
    """The bytes of an element, and the lengths, of each array that the text names."""
    return [
        (int(bits or 8) // 8, [int(n) for n in lengths.split(",") if n])
        for bits, lengths in ARRAY.findall(text)
    ]


def tally(module):
    """Launches, bytes moved and waits. A loop of unknown length counts as one turn."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", module, re.M | re.S))

    def visit(name):
        total, sizes = Counter(), {}
        for result, kind, operation, operands, rest in INSTRUCTION.findall(bodies[name]):
            sizes[result] = sum(each * math.prod(lengths) for each, lengths in shapes_in(kind))
            if operation in ("while", "conditional", "call"):
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                total["waits"] += operation != "call" and not turns
                for called in set(re.findall(r"%([\w.-]+)", rest)) & bodies.keys():
                    total.update(
                        {k: n * int(turns[1] if turns else 1) for k, n in visit(called).items()}
                    )
            elif operation not in FREE:
                read = sum(sizes[operand] for operand in re.findall(r"%([\w.-]+)", operands))
                total.update(launches=1, bytes=sizes[result] + read)
        return total

    return visit(re.search(r"^ENTRY %(\S+)", module, re.M)[1])


def compiled_text(function, *arguments):
    description = Path(__file__).with_name("a100.txtpb").read_text()
    a100 = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=description)
    on_it = jax.sharding.SingleDeviceSharding(a100.devices[0])
    arguments = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_it) for x in arguments]
    return jax.jit(function).lower(*arguments).compile().as_text()


def concrete(mean):
    model = inma.INMA(BETA, inma.Poisson(mean))
    text = compiled_text(lambda key: inma.simulate(key, model, SHAPE, FIELDS), jax.random.key(0))
    found = tally(text)
    return {"waits": found["waits"], "bytes a cell": found["bytes"] / FIELDS / math.prod(SHAPE)}


def mapped(models):
    def member(key, mean):
        return inma.simulate(key, inma.INMA(BETA, inma.Poisson(mean)), SHAPE, FIELDS // models)

    keys = jax.random.split(jax.random.key(0), models)
    text = compiled_text(jax.vmap(member), keys, np.ones(models, np.float32))
    # Only the packed counts of the joint tables are held in 16 bits.
    at_once = max(math.prod(lengths) for each, lengths in shapes_in(text) if each == 2)
    return tally(text) | Counter({"cells at once": at_once})


def batch(models):
    def draw(key, beta, means):
        return inma.simulate(key, inma.INMA(beta, inma.Poisson(means)), (32, 32))

    beta, means = np.ones((models, 2, 2), np.float32), np.ones(models, np.float32)
    text = compiled_text(draw, jax.random.key(0), beta, means)
    return tally(text)


if __name__ == "__main__":
    jax.default_backend = lambda: "gpu"
    results = {f"mean {mean}": concrete(float(mean)) for mean in (2, 100)}
    results |= {f"{models} models": mapped(models) for models in (20, 200)}
    results |= {f"batch of {models}": batch(models) for models in (400, 4000)}
    print(json.dumps(results))
