"""What the report says of each kind of coefficient."""

import re

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.data.formulas.design import Design
from rrdph_jax.results.report.effects import CHOICES, Coefficient, block_sentences, level_sentence

N = np.arange(48)
FRAME = pd.DataFrame(
    {
        "time": 1,
        "reward": 0,
        "plan": np.array(["a:1", "b]", "c"])[N % 3],
        "shop": np.array(["No", "Yes"])[N // 3 % 2],
        "paid": N // 6 % 2 == 0,
        "x": N % 16 - 8,
        "year": 2000 + N % 16,
        "stamp": 1.6e9 + 1e6 * (N % 16),
        "my size": N % 4,
    }
)
DOUBLE = Coefficient(np.log(2), np.log(1.5), np.log(3), "")
NO_INTERVAL = np.nan, np.nan


def said(formula, special=None):
    design = Design.train(formula, FRAME)
    assert set(special or {}) <= set(design.terms)
    coefficients = [(special or {}).get(term, DOUBLE) for term in design.terms]
    rows = rr.read_observations(FRAME)
    return " ".join(block_sentences(CHOICES["escalation"], design, coefficients, rows))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (
            "plan",
            "Where plan is a:1, a subject that leaves its level goes up rather than down with",
        ),
        ("plan", "Where plan is b] rather than a:1, the odds of going up rather than down are"),
        ("C(plan, contr.treatment('c'))", "Where plan is a:1 rather than c, the odds"),
        ("C(plan, levels=['c', 'b]', 'a:1'])", "Where plan is b] rather than c, the odds"),
        ("C(plan, contr.sum)", "Where plan is b], against the average of its categories, the"),
        ("C(plan, contr.sum)", "Where the categories of plan are averaged, a subject"),
        ("C(`my size`)", "Where my size is 3 rather than 0, the odds"),
        ("0 + plan", "Where plan is c, a subject that leaves its level goes up"),
        ("0 + plan + shop", "Where plan is c and shop is No, a subject"),
        ("0 + plan:shop", "Where plan is c and shop is Yes, a subject"),
        ("paid", "Where paid is true rather than false, the odds"),
        ("I(x > 0)", "Where x > 0 is true rather than false, the odds"),
        ("plan * shop", "Where shop is No and plan is c rather than a:1, the odds"),
        ("plan * shop", "plan is c rather than a:1 and shop is Yes rather than No, the odds"),
        ("plan * x", "multiplied by 2, on top of the separate effects"),
        ("plan * x", "Where plan is a:1 and x is higher by 1, the odds"),
        ("plan:x", "Where plan is c and x is higher by 1, the odds"),
        ("scale(x)", "Where x is higher by one standard deviation, the odds"),
        ("center(year)", "Where year is at its mean, a subject"),
        ("log(year)", "Where log(year) is higher by 0.001, the odds"),
        ("year", "Where year is 0, a coefficient sets the odds"),
        ("poly(x, 2)", "follow x through several terms"),
        ("x + I(x**2)", "follow x through several terms"),
    ],
)
def test_a_comparison_names_both_sides(formula, words):
    text = said(formula)
    assert words in text
    assert not re.search(r"reference|\[[TS]\.|C\(", text)


def test_a_slope_is_given_for_a_change_that_shows():
    slope = Coefficient(*np.log([2, 1.5, 3]) / 1e6, "")
    assert (
        "higher by 1,000,000, the odds of going up rather than down are multiplied by 2 ("
        in said("stamp", {"stamp": slope})
    )


def on_boundary(value):
    return Coefficient(value, *NO_INTERVAL, "on the boundary")


@pytest.mark.parametrize(
    ("formula", "special", "words"),
    [
        ("plan", {"plan[T.c]": on_boundary(25)}, "Where plan is c, subjects always move up"),
        ("1", {"Intercept": on_boundary(-25)}, "In this fit, subjects always move down"),
        (
            "shop",
            {"Intercept": on_boundary(25), "shop[T.Yes]": on_boundary(-25)},
            "Where shop is No, subjects always move up",
        ),
        (
            "shop * paid",
            {"shop[T.Yes]:paid": on_boundary(25)},
            "Where shop is Yes and paid is True, subjects always move up",
        ),
        ("x", {"x": on_boundary(25)}, "Where x is at least 1, subjects always move up"),
        (
            "shop",
            {"shop[T.Yes]": Coefficient(25, *NO_INTERVAL, "not identified")},
            "the data do not determine the effect",
        ),
        ("shop", {"shop[T.Yes]": Coefficient(25, *NO_INTERVAL, "fixed")}, "vastly higher (fixed)"),
        ("shop", {"shop[T.Yes]": Coefficient(-25, -30, -20, "")}, "are vastly lower"),
        (
            "shop",
            {"shop[T.Yes]": Coefficient(3, -60, 66, "")},
            "neither the size nor the direction",
        ),
        ("shop", {"shop[T.Yes]": Coefficient(6, 1, 11, "")}, "higher, perhaps vastly so"),
        ("1", {"Intercept": Coefficient(12, 10, 14, "")}, "probability over 99.9%"),
        ("1", {"Intercept": Coefficient(2, -50, 54, "")}, "say next to nothing"),
    ],
)
def test_an_estimate_without_a_meaningful_size_is_put_in_words(formula, special, words):
    text = said(formula, special)
    assert words in text
    assert not re.search(r"\d,\d{3}|\de[-+]\d|\bnan\b|\binf\b|100\.0%", text)


@pytest.mark.parametrize(
    ("coefficient", "words"),
    [
        (DOUBLE, "by 2."),
        (Coefficient(-13, -15, -11, ""), "by next to nothing."),
        (Coefficient(13, 11, 15, ""), "by a vast factor."),
        (Coefficient(1, -4, 6, ""), "the data do not determine."),
        (Coefficient(1, *NO_INTERVAL, "not identified"), "the data do not determine."),
    ],
)
def test_a_huge_change_by_level_is_not_taken_for_an_unknown_one(coefficient, words):
    assert level_sentence(CHOICES["inertia"], {"state": coefficient}).endswith(words)
