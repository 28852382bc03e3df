"""Our back end against XLA and against itself; its cache; and stopping it."""

import os
import random
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import schisto
from schisto import compiler
from schisto.compiler import cache, native
from schisto.runtime.batch import blocks, executables

pytestmark = pytest.mark.filterwarnings("ignore::schisto.ModelWarning")

SCHEMES = ("euler", "hazard", "ode")
FORCES = (
    "k * I / people",
    "k * sum(I) / sum(people) * (1 + cos(t) / 2)",
    "k * sum(C * (I / people)[age = other], other) / 4",
    "k * (1 - exp(-I / 40))",
    "k * (I / 200)^1.3",
    "k * log1p(I) / 5 * (if t < 2 then 1 else 0.5)",
    "k * I[age = 0] / (30 + I[age = 0])",
)
EXTRAS = (
    "",
    "every 2 { move 30% of I -> R }",
    "when sum(I) > 40 { move 20% of S -> R }",
    "flow outside -> S[age = 0] flux 2; flow people -> outside rate 0.01",
    "flow R -> S rate g * delay(I, 1) / 100",
    "flow S -> S[age = age + 1] rate 0.05 where age == 0",
)
RATES = np.linspace(0.2, 0.7, 19)


def random_model(seed):
    """An epidemic whose strata fit in registers, are as many as the lanes, or need loops."""
    chance = random.Random(seed)
    return schisto.loads(f"""
        time {{ unit day; step 0.5; until 4; report every 2; scheme {SCHEMES[seed % 3]} }}
        dim age = 0..{chance.choice([1, 2, 7, 12, 20])}; dim other like age
        param k = 0.5; param g = 0.2; param C[age, other] = 1 / (1 + abs(age - other))
        compartments people[age] {{ S = 150 + age; I = 9; R = 0 }}
        flow S -> I rate {chance.choice(FORCES)}; flow I -> R rate g
        {chance.choice(EXTRAS)}
        output I; output ill = sum(I)""")


def values(m, rates):
    return m.run(set={"k": rates}).I.values


def gradients(m, rates):
    return m.sensitivity("ill", wrt=["k", "g", "C"], set={"k": rates}).gradient.sortby("parameter").values


def forward_gradients(m, rates):
    return m.sensitivity("ill", wrt=["k"], set={"k": rates}).gradient.values


def counts(m, rates):
    return m.run(set={"k": rates}, stochastic=True, seed=5).I.values


def questions(quick, all_told):
    """Each scheme meets each question. XLA takes long over a reverse pass, so few quick cases have one."""
    kinds = [values, counts, forward_gradients, values, gradients]
    return [
        pytest.param(
            seed, kinds[seed % 5], marks=[pytest.mark.long] * (seed >= quick), id=f"{seed} {kinds[seed % 5].__name__}"
        )
        for seed in range(all_told)
    ]


@pytest.fixture
def afresh(monkeypatch):
    """Forgets all compiled code, now and whenever it is called."""
    monkeypatch.setenv("SCHISTO_CACHE", "off")

    def forget():
        for key in [key for key in cache._memory if key[0] == "executable"]:
            del cache._memory[key]

    forget()
    yield forget
    forget()


@pytest.mark.parametrize(("seed", "question"), questions(15, 75))
def test_both_back_ends_give_the_same_answers(seed, question, monkeypatch):
    m = random_model(seed)
    rates = RATES[: 1 + seed % 2 * 10]
    ours = question(m, rates)
    monkeypatch.setenv("SCHISTO_BACKEND", "xla")
    plain = question(m, rates)
    assert np.isfinite(ours).all()
    # An adaptive step may be a little longer or shorter, which moves the result by a part of the tolerance, 1e-8.
    rounding = 0 if question is counts else 1e-8 if SCHEMES[seed % 3] == "ode" else 1e-12
    np.testing.assert_allclose(ours, plain, rtol=0, atol=rounding * np.abs(plain).max())


@pytest.mark.parametrize(("seed", "question"), questions(15, 75))
def test_the_batch_the_cores_and_the_optimiser_change_no_bit(seed, question, monkeypatch, afresh):
    m = random_model(1000 * 3 + seed)
    monkeypatch.setattr(executables, "_PATIENCE", 10**9)
    alone = question(m, RATES[-1:])
    monkeypatch.setattr(executables, "_PATIENCE", 0)
    monkeypatch.setenv("SCHISTO_CORES", "3")
    together = question(m, RATES)
    monkeypatch.setenv("SCHISTO_CORES", "1")
    np.testing.assert_array_equal(together[-1:], alone)
    np.testing.assert_array_equal(together[-3:], question(m, RATES[-3:]))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n != "huffman")) for n in schisto.bundled()]
)
def test_a_bundled_model_has_the_same_bits_alone_and_in_a_batch(name):
    m = schisto.load(name)
    checked = m._source.model("baseline")
    fixed = {*checked.unknowns, *compiler.shaping_parameters(checked)}
    varied = next(key for key, one in checked.parameters.items() if not (one.dims or one.is_label or key in fixed))
    value = m.run(outputs=varied)[varied].values[0]
    alone, together = (m.run(set={varied: value * np.linspace(1, 0.99, count)}, hold=True) for count in (1, 9))
    assert together.isel(sample=[0]).equals(alone)


def test_a_run_that_is_not_stiff_has_its_own_bits_among_stiff_ones():
    m = schisto.loads("time { unit day; until 10; scheme ode }; param k = 1; state x = 0; change x = k * (cos(t) - x)")
    together = m.run(set={"k": [1e6] * 20 + [2]}).x.values
    np.testing.assert_array_equal(together[-1], m.run(set={"k": [2]}).x.values[0])
    np.testing.assert_array_equal(together[0], m.run(set={"k": [1e6]}).x.values[0])


def test_code_is_optimised_only_when_it_has_run_for_long(monkeypatch, afresh):
    levels, assemble = [], native.assemble
    monkeypatch.setattr(
        native, "assemble", lambda *given, **how: levels.append(how["optimised"]) or assemble(*given, **how)
    )
    m = schisto.loads("time { unit day; step 1; until 1e8; scheme euler }; state x = 0; change x = 1")
    assert (m.run(at=1000).x.item(), levels) == (1000, [False])
    assert (m.run(at=10**7).x.item(), levels) == (10**7, [False, True])


@pytest.mark.parametrize("setting", ["SCHISTO_BACKEND=xla", "SCHISTO_FUSE=0"])
def test_xla_can_be_asked_for(setting, monkeypatch, afresh):
    monkeypatch.setenv(*setting.split("="))
    monkeypatch.setattr(native, "translate", None)
    assert values(random_model(0), RATES[:1]).shape[:2] == (1, 3)


def test_an_accelerator_takes_one_wide_batch_through_xla(monkeypatch):
    m, rates = random_model(1), np.linspace(0.1, 0.9, 150)
    expected = counts(m, rates)
    monkeypatch.setattr(executables, "_has_accelerator", lambda: True)
    monkeypatch.setattr(native, "translate", None)
    made, call = [], blocks.Blocks.__call__
    monkeypatch.setattr(blocks.Blocks, "__call__", lambda self, rows: made.append(self) or call(self, rows))
    np.testing.assert_array_equal(counts(m, rates), expected)
    assert [(one.width, one.capacity) for one in made] == [(256, 256)]


def test_an_unknown_back_end_is_an_error(monkeypatch, cli):
    monkeypatch.setenv("SCHISTO_BACKEND", "cuda")
    status, _, message = cli("run sir")
    assert (status, "SCHISTO_BACKEND is cuda" in message, "`native` or `xla`" in message) == (1, True, True)


def test_a_count_of_cores_that_is_no_number_is_an_error(monkeypatch, cli):
    monkeypatch.setenv("SCHISTO_CORES", "all")
    status, _, message = cli("run sir --sweep beta=0.1..0.5:100")
    assert (status, "SCHISTO_CORES is all" in message) == (1, True)


def test_what_cannot_be_compiled_falls_back_with_a_log_line(monkeypatch, caplog, afresh):
    m = schisto.loads("time { unit day; step 1; until 1; scheme euler }; state x = 0; change x = sin(t + 1)")
    monkeypatch.setattr("schisto.compiler.native.emitter.ELEMENTWISE", native.arithmetic.ELEMENTWISE - {"sin"})
    assert m.run(at=1).x.item() == pytest.approx(np.sin(1), rel=1e-15)
    assert caplog.messages == ["fell back to XLA, because the native back end lacks the primitive `sin`"]
    caplog.clear()


def test_compiled_code_refuses_arrays_of_another_shape():
    doubled = executables.executable("doubled", lambda x: 2 * x, np.zeros(20))
    assert doubled(np.arange(40.0)[::2]).tolist() == list(range(0, 80, 4))
    for wrong in np.zeros(19), np.zeros(20, np.float32):
        with pytest.raises(TypeError, match="was compiled for"):
            doubled(wrong)


def test_a_damaged_entry_or_one_from_another_processor_costs_only_time(monkeypatch, tmp_path, afresh, compilations):
    monkeypatch.setenv("SCHISTO_CACHE", str(tmp_path / "cache"))
    m = random_model(1)
    first = values(m, RATES)

    def compiles_again():
        afresh()
        with compilations() as seen:
            np.testing.assert_array_equal(values(m, RATES), first)
        return bool(seen)

    assert not compiles_again()
    for path in (tmp_path / "cache").iterdir():
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 2] + b"\xcc" * 64 + data[len(data) // 2 + 64 :])
    assert (compiles_again(), compiles_again()) == (True, False)
    monkeypatch.setattr(native, "target", lambda: "another processor")
    assert (compiles_again(), compiles_again()) == (True, False)


@pytest.mark.long
def test_jaxs_own_cache_does_no_harm(tmp_path):
    folders = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run(cache):
        environment = os.environ | folders | {"SCHISTO_CACHE": str(tmp_path / cache), "SCHISTO_BACKEND": "xla"}
        command = [sys.executable, "-m", "schisto", "run", "sir", "--at", "50"]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout

    # The second takes its executable from JAX's cache, and the third would find that in ours.
    assert run("first") == run("second") == run("second")
    assert any((tmp_path / "jax").iterdir())


ENDLESS = """
    time {{ unit day; {} until 9e8; report at 9e8 }}
    dim place = 1..2000; param k = 1; state x[place] = place; change x = k * cos(t + place) / 9"""


@pytest.mark.skipif(sys.platform == "win32", reason="it signals its own process")
@pytest.mark.parametrize("options", [{}, {"set": {"k": RATES}}], ids=["alone", "batch"])
@pytest.mark.parametrize("scheme", ["scheme euler; step 1;", "scheme ode;"])
def test_ctrl_c_stops_the_machine_code_of_a_run_that_would_take_hours(scheme, options, monkeypatch):
    running, call = [], native.Loaded.__call__

    def watched(self, arguments, control):
        if not self._module.text:  # it has been optimised, and so will not stop by itself
            running.append(threading.current_thread())
            if len(running) == 1:
                threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        return call(self, arguments, control)

    monkeypatch.setattr(native.Loaded, "__call__", watched)
    with pytest.raises(KeyboardInterrupt):
        schisto.loads(ENDLESS.format(scheme)).run(**options)
    for thread in list(running):
        thread.join(60)
        assert not thread.is_alive()
