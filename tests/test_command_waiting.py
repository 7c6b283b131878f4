"""What a command does about the wait: its status line, XLA's flags, and shared programs."""

import contextlib
import os
import re
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest

import inma_jax as inma
from inma_jax._core import jax_internals, progress
from inma_jax.checking import refits
from inma_jax.checking.diagnostics import _diagnosis_and_refits, check_fit
from inma_jax.checking.intervals import summarise_refits
from inma_jax.cli import compile_effort, main
from inma_jax.cli.parser import parse

KEY = jax.random.key(3)


@contextlib.contextmanager
def terminal():
    """Yield the writing end of a terminal, and a list that fills with what it shows."""
    screen, keyboard = pytest.importorskip("pty").openpty()
    received = []

    def read():
        with contextlib.suppress(OSError):
            while data := os.read(screen, 4096):
                received.append(data.decode())

    reader = threading.Thread(target=read)
    reader.start()
    try:
        with open(keyboard, "w") as stream:
            yield stream, received
    finally:
        reader.join()
        os.close(screen)


def wait_for(pattern, received):
    deadline = time.monotonic() + 30
    while not re.search(pattern, "".join(received)):
        assert time.monotonic() < deadline, received
        time.sleep(0.02)


def left_on_screen(received):
    lines = []
    for line in "".join(received).split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


def test_the_line_shows_stages_counts_and_compiling_and_leaves_only_messages(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with terminal() as (stream, received), contextlib.redirect_stderr(stream):  # noqa: SIM117
        with progress.status_line("job"), progress.showing_compilation(), progress.stage("first"):
            with progress.progress_bar(3000, "fields") as advance:
                advance(1000)
                advance(500)
                wait_for(r"\[0:\d\d\] job: first: 1,500 of 3,000 fields, about \S+ left", received)
            with progress.line_cleared():
                print("note", file=stream)
            assert "compiling" not in "".join(received)
            jax.jit(lambda: wait_for(r"job: first \(compiling\)", received))()
    assert left_on_screen(received) == ["note", ""]


def test_a_quick_command_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 60)
    with terminal() as (stream, received), contextlib.redirect_stderr(stream):
        assert main(["acf", "no-such-file.csv"]) == 1
    assert re.fullmatch(r"inma: error: [^\r]*\r\n", "".join(received))


def test_nothing_is_shown_without_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with progress.status_line("job"), progress.progress_bar(9, "fields") as advance:
        advance(3)
        time.sleep(0.05)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("shape", "flags", "small"),
    [
        ((65, 20), "--auto", True),
        ((65, 20), "--method Yule-Walker --replicates 1000", True),
        ((65, 20), "--order 5,5", False),
        ((65, 20), "--method pairwise", False),
        ((65, 20), "--replicates 5000", False),
        ((100, 90), "", False),
    ],
)
def test_only_small_jobs_go_without_the_optimiser(shape, flags, small):
    assert compile_effort.is_small(shape, parse(["fit", "x.csv", *flags.split()])) == small


@pytest.mark.parametrize(
    ("own", "version", "lowered"),
    [
        ({}, (0, 12, 1), True),
        ({"XLA_FLAGS": ""}, (0, 12, 1), False),
        ({"XLA_FLAGS": "--mine"}, (0, 10, 2), False),
        ({}, (1, 0, 0), False),
    ],
)
def test_flags_are_set_only_for_a_known_jax_and_never_over_the_users(
    own, version, lowered, monkeypatch
):
    monkeypatch.setattr(os, "environ", {"JAX_PLATFORMS": "cpu", **own})
    monkeypatch.setattr(jax, "__version_info__", version)
    monkeypatch.setattr(compile_effort, "_state", {"may_lower": False})
    compile_effort.allow_lowering()
    compile_effort.suit((20, 20), parse(["fit", "yeast"]))
    assert (os.environ.get("XLA_FLAGS") != own.get("XLA_FLAGS")) == lowered
    assert (jax_internals.options_for_repeated_use() is not None) == lowered


@pytest.mark.slow
def test_a_cold_command_shows_progress_and_compiles_the_fit_once(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS" and "CACHE" not in k}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    with terminal() as (stream, received):
        words = [sys.executable, "-m", "inma_jax", "fit", "yeast"]
        text = subprocess.check_output(words, stderr=stream, env=environment, text=True)
    assert "4.257" in text
    assert re.search(r"inma fit: checking the fit.* \(compiling\)", "".join(received))
    assert left_on_screen(received) == [""]
    programs = [entry.name.split("-")[0] for entry in (tmp_path / "inma-jax").glob("*-cache")]
    for name in ("fit_grids", "statistics_of_data", "_summaries", "_compare"):
        assert programs.count(f"jit_{name}") == 1, programs


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")
def test_refits_one_by_one_give_the_checks_and_intervals_of_the_library(monkeypatch):
    rng = np.random.default_rng(0)
    births = rng.poisson(np.linspace(2, 4, 15), (11, 15))
    x = (births[:, 1:] + rng.binomial(births[:, :-1], 0.4)).astype(float)
    x[2:4, 5:9] = np.nan
    fit = inma.fit(x, (0, 1), method="whittle", trend=1)
    monkeypatch.setattr(refits, "_LEAST_WORK_TO_OPTIMISE", 0)
    monkeypatch.setenv("XLA_FLAGS", " ".join(jax_internals.quick_flags()))
    with refits.side_by_side() as start:
        diagnosis, boot = check_fit(start, KEY, fit, x, 201)
    # One program gives both, where diagnose and bootstrap would each compile their own.
    expected, fits = _diagnosis_and_refits(KEY, fit, x, 201)
    np.testing.assert_allclose(diagnosis.p_values, expected.p_values, atol=0.011)
    np.testing.assert_allclose(diagnosis.acf_upper, expected.acf_upper, atol=1e-4)
    leaves = map(jax.tree.leaves, (boot, summarise_refits(fit, fits)))
    for ours, theirs in zip(*leaves, strict=True):
        assert ours.shape == theirs.shape
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, atol=2e-3, rtol=2e-3)
