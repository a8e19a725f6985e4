"""Any function p(x, theta) gives the right answer, or an error that names its fault."""

import math
import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import integrate
from support import assert_agree, codes

import binarycal as bc

AGE = np.arange(1, 13)
SURVEY = {"age": AGE, "n": np.full(12, 50), "y": np.round(-50 * np.expm1(-0.15 * AGE))}
RATE = {"controls": ["age"], "parameters": {"rate": (0.005, 1, "log")}}
HILL = {"controls": ["dose"], "parameters": {"ld50": (0.1, 100, "log"), "slope": (0.5, 8)}}
DOSE = np.array([0.0, 1, 2, 3, 4, 6, 8, 12])
DOSES = {"dose": DOSE, "n": np.full(8, 500), "y": np.round(500 * DOSE**2 / (DOSE**2 + 9))}


def fit(table, function, **options):
    return bc.calibrate(table, function, outcome="y", trials="n", progress=False, **options)


def infected(x, theta):
    return 1 - jnp.exp(-theta[0] * x[0])


def hill(x, theta):
    return 1 / (1 + (theta[0] / x[0]) ** theta[1])


def solved(x, t):
    return odeint(lambda y, _, r: r * (1 - y), 0.0, jnp.array([0.0, x[0]]), t[0])[1]


@jax.custom_vjp
def _decayed(z):
    return jnp.exp(-z)


_decayed.defvjp(lambda z: (_decayed(z),) * 2, lambda value, slope: (-value * slope,))


def reverse_only(x, t):
    """Like `odeint`, it has no forward derivative; but it compiles in a moment."""
    return 1 - _decayed(t[0] * x[0])


def by_diffrax(x, t):
    term = diffrax.ODETerm(lambda _, y, r: r * (1 - y))
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, x[0], 0.25, 0.0, t[0]).ys[0]


def looped(x, t):
    def step(state):
        return state[0] + 1 / 256, state[1] + t[0] * (1 - state[1]) / 256

    return jax.lax.while_loop(lambda state: state[0] < x[0], step, (0.0, 0.0))[1]


def scanned(x, t):
    def step(y, _):
        return y + t[0] * y[0] * x[0] / 400 * jnp.array([-1, 1]), None

    return jax.lax.scan(step, jnp.array([1.0, 0.0], jnp.float32), length=400)[0][1]


def plain(x, t):
    return 1 - math.exp(-t[0] * x[0]) if x[0] > 0 else 0.0


def called_back(x, t):
    return jax.pure_callback(
        lambda *a: np.asarray(plain(*map(np.asarray, a)), x.dtype),
        jax.ShapeDtypeStruct((), x.dtype),
        x,
        t,
    )


@pytest.mark.parametrize("function", [solved, by_diffrax, looped, scanned, plain, called_back])
def test_every_kind_of_function_agrees_with_the_closed_form(function, optimised):
    found, exact = (fit(SURVEY, f, **RATE) for f in (function, infected))
    assert_agree(exact, found)
    assert not found.warnings
    slopes = [float(jax.grad(each.log_term)(0.16)) for each in (found, exact)]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.15)


@pytest.mark.parametrize("function", [reverse_only, scanned, plain])
def test_the_paper_method_takes_them_too(function):
    assert_agree(*(fit(SURVEY, f, method="paper", **RATE) for f in (infected, function)))


def test_a_scipy_solver_is_emulated_within_its_budget(tmp_path, optimised):
    def waning(x, t):
        calls.append(1)
        return integrate.odeint(lambda y, _: t[0] * (1 - y) - t[1] * y, t[2], [0, x[0]])[-1, 0]

    def closed(x, t):
        level = t[0] / (t[0] + t[1])
        return level + (t[2] - level) * jnp.exp(-(t[0] + t[1]) * x[0])

    age, calls = np.arange(1.0, 31), []
    share = np.asarray(closed([age], [0.2, 0.05, 0.1]))
    table = {"age": age, "n": np.full(30, 200), "y": np.random.default_rng(0).binomial(200, share)}
    ranges = {"rate": (0.01, 1, "log"), "loss": (0.005, 0.5, "log"), "start": (0, 0.5)}
    options = {"controls": ["age"], "parameters": ranges, "draws": 16_384}
    found = fit(table, waning, **options)
    assert_agree(fit(table, closed, **options), found, 0.2)
    route = found.to_dict()["function"]
    assert route["route"] == "emulated" and route["calls"] == len(calls) <= 20_000
    assert "emulated from" in str(found)
    found.save(tmp_path / "fit")
    assert bc.load(tmp_path / "fit").predict({"age": [3]}).equals(found.predict({"age": [3]}))


@pytest.mark.parametrize("rows", [12, 100, 400])
@pytest.mark.parametrize("options", [{"method": "likelihood"}, {"measure": "observed"}])
def test_it_sees_the_tables_own_values(rows, options):
    age = np.arange(1, rows + 1)
    table = {"age": age, "n": np.full(rows, 50), "y": np.round(-50 * np.expm1(-1.8 * age / rows))}

    def whole_only(x, theta):
        return jnp.where(x[0] == jnp.floor(x[0]), infected(x * 12 / rows, theta), jnp.nan)

    found = fit(table, whole_only, **RATE, **options)
    assert found.estimate["rate"] == pytest.approx(0.15, rel=0.01)
    assert np.isfinite(found.predict({"age": age[:12]}).to_numpy()).all()


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda x, t: infected(jnp.floor(x), t), True),
        (lambda x, t: infected(x, t) * jnp.where(x[0] == 1, 0.5, 1), True),
        (lambda x, t: infected(x, t) * jnp.where(x[0] > 20 * t[0], 1, 0.9), False),
        (lambda x, t: infected(jnp.abs(x - 1) ** 0.2, t), False),
    ],
)
def test_a_jump_between_observed_values_is_warned_of(function, jumps):
    assert ("function_jumps" in codes(fit(SURVEY, function, **RATE))) == jumps
    assert "function_jumps" not in codes(fit(SURVEY, function, measure="observed", **RATE))


def test_a_nan_gradient_at_a_dose_of_zero_spoils_nothing():
    found = fit(DOSES, hill, measure="observed", **HILL)
    assert found.interval().loc["ld50"].tolist() == pytest.approx([2.87, 3.14], abs=0.02)
    assert not found.warnings
    assert np.isfinite(jax.grad(found.log_term)(jnp.array([3.1, 2.0]))).all()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: lambda x, t: float(f(x, t))])
def test_each_call_sees_the_function_as_it_is_and_each_fit_keeps_its_own(wrap):
    specificity = np.ones(1)

    def positive(x, theta):
        xp = np if isinstance(x, np.ndarray) else jnp
        return 1 - specificity[0] * xp.exp(-theta[0] * x[0])

    first = fit(SURVEY, function := wrap(positive), **RATE)
    specificity[0] = 0.8
    second = fit(SURVEY, function, **RATE)
    assert second.estimate["rate"] / first.estimate["rate"] == pytest.approx(0.75, abs=0.02)
    point = {"age": [2], "rate": [0.15]}
    assert first.predict(point).simulator[0] == pytest.approx(-np.expm1(-0.3), abs=1e-3)
    assert first.log_term(0.15) > -0.1


def test_a_fit_from_a_function_can_be_pickled():
    first = fit(SURVEY, infected, **RATE)
    assert (
        pickle.loads(pickle.dumps(first)).predict({"age": [3]}).equals(first.predict({"age": [3]}))
    )


def nan_near_the_answer(x, t):
    return jnp.where(jnp.abs(t[0] - 0.16) < 2e-4, jnp.nan, infected(x, t))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, t: infected(x - 1, t) / (x[0] - 1), "gives nan at age = 1,"),
        (nan_near_the_answer, r"gives nan at .* rate = 0\.1(59|6)"),
        (hill, "past the end"),
        (lambda x, t: infected(x, jnp.abs(t)[jnp.array([0, 1])][1:]), "past the end"),
        (lambda x, t: math.exp(-x[1]), "IndexError.*name every input"),
        (lambda x, t: np.random.default_rng().random() < infected(x, t), "calibrate_sequentially"),
        (lambda x, t: np.random.default_rng().binomial(9, plain(x, t)) / 9, "at random"),
        (lambda x, t, rng: rng.random() < 0.5, "calibrate_sequentially"),
    ],
)
def test_a_fault_is_named(function, words):
    with pytest.raises(bc.InputError, match=words):
        fit(SURVEY, function, method="likelihood", **RATE)


def test_a_range_far_too_wide_still_finds_the_answer():
    options = {"controls": ["age"], "method": "paper"}
    wide, narrow = (
        fit(SURVEY, infected, parameters={"r": (0, top)}, **options) for top in (200, 1)
    )
    assert_agree(narrow, wide)
