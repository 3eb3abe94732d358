"""One grammar of conditions: a text means the same wherever it is given."""

import numpy as np
import pandas as pd
import pytest

import torchtmle as tt
from torchtmle.estimands.populations import find_groups
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.regimes.assignment import arm_probabilities, evaluate
from torchtmle.regimes.conditions import Condition
from torchtmle.results.reanalysis import chosen_rows

L = pd.DataFrame(
    {
        "age": [30.0, 45, 50, 55, 62, 80],
        "flag": [0, 1, 1, 0, 1, 0],
        "sex": ["M", "F", "F", "M", "M", "F"],
        "site": ["a&b", "O'Hara", "c`d", "a&b", "c`d", "O'Hara"],
        "grade": pd.Categorical(["low", "mid", "high", "high", "low", "mid"], ["low", "mid", "high"], ordered=True),
        "lesion": [1, 0, 1, 1, 0, 0],
        "lesion.size": [1, 4, 3, 2, 5, 0],
        "age.cat": ["young", "young", "mid", "mid", "old", "old"],
        "blood count": [5, 3, 8, 1, 9, 2],
        "lab": [np.nan, 1, -1, np.nan, 2, -2],
        "other": [1, np.nan, 0, 1, 1, 0],
    }
)
OUTCOMES = {"time": range(1, 7), "event": [1, 1, 0] * 2, "treatment": [0, 1] * 3}
COHORT = cohort_of(tt.SurvivalData(L.assign(**OUTCOMES), covariates=list(L)))


def when(text, frame=COHORT.covariates):
    condition = Condition(text)
    return condition.holds(pd.DataFrame({name: frame[one] for name, one in condition.columns(frame).items()}))


AT_BASELINE = {
    "subgroup": lambda text: find_groups({"chosen": text}, COHORT)[1].inside,
    "dynamic": lambda text: tt.Dynamic(text).assign(COHORT)[1][1],
    "stochastic": lambda text: tt.Stochastic(text).assign(COHORT)[1][1],
    "by arm": lambda text: arm_probabilities({0: text}, COHORT, COHORT.covariates, "The known propensity")[0],
}
WITH_AGGREGATES = AT_BASELINE | {"bands": lambda text: np.isin(range(len(L)), chosen_rows(text, L))}
EVERYWHERE = WITH_AGGREGATES | {"when": when}

ROW_WISE = {
    "age > 50": "000111",
    "45 <= age < 62": "011100",
    "age > 50 & sex == 'M' | age < 40": "100110",
    "age > 50 and not (sex == 'M' or flag)": "000001",
    "not flag": "100101",
    "~flag & ~(age > 70)": "100100",
    "flag == True": "011010",
    "AGE > 50": "000111",
    "lesion.size > 2": "011010",
    "`lesion.size` > 2 and lesion": "001000",
    "lesion.size.between(2, 3)": "001100",
    "age.cat.isin(['old']) | age.cat.str.startswith('y')": "110011",
    "`blood count` >= 5": "101010",
    "site == 'a&b'": "100100",
    "site in ('c`d', \"O'Hara\")": "011011",
    "sex not in ['m']": "011001",
    "sex == ['M']": "100110",
    "'M' in sex": "100110",
    "lesion in [flag, 7]": "001001",
    "~sex.isin(['F'])": "100110",
    "grade.str.contains('w|g')": "101110",
    "grade.str[0] == 'm'": "010001",
    "age // 10 % 2 == 1": "101100",
    "-age * 2 + 10 < -100": "000011",
    "age ** -1 > 0.021": "110000",
    "(age > 50) * 1 + flag >= 2": "000010",
    "abs(age - 50) <= 5": "011100",
    "log(age) > 4 & exp(flag) > 2": "000010",
    "@np.minimum(age, 50) == 50": "001111",
    "age.clip(upper=50).round(-1).eq(50) & age < inf": "001111",
    "lab.isna()": "100100",
    "lab.isna() | (lab > 0)": "110110",
    "lab.notna() and not lab > 0": "001001",
    "lab.fillna(other) > 0": "110110",
    "lab.where(lab.notna(), 1) > 0": "110110",
}
AGGREGATES = {
    "age > age.median()": "000111",
    "age >= age.quantile(q=0.8)": "000011",
    "(age - age.mean()) / age.std() > 1": "000001",
    "age.rank() / age.size > 0.5": "000111",
    "age > age.groupby(flag).transform('median')": "000011",
    "age > age[sex == 'M'].mean()": "001111",
    "age.isin(age.nlargest(2))": "000011",
}


def digits(truth):
    return "".join(f"{value:g}" for value in np.asarray(truth, dtype=float))


@pytest.mark.parametrize("text", ROW_WISE)
def test_a_condition_means_the_same_everywhere(text):
    found = {name: digits(entry(text)) for name, entry in EVERYWHERE.items()}
    assert found == dict.fromkeys(EVERYWHERE, ROW_WISE[text])


@pytest.mark.parametrize("text", AGGREGATES)
def test_an_aggregate_is_refused_only_where_it_would_read_the_future(text):
    assert {digits(entry(text)) for entry in WITH_AGGREGATES.values()} == {AGGREGATES[text]}
    with pytest.raises(tt.ConfigError, match="the future"):
        tt.Start(1, when=text)


@pytest.mark.parametrize("text", ["lesion in flag", "lesion.isin(flag)", "lab.fillna(method='bfill') > 0"])
def test_a_condition_over_time_reads_no_other_row(text):
    with pytest.raises(tt.ConfigError, match="the future"):
        when(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5", [0.5] * 6),
        ("1 / (1 + exp(-flag))", 1 / (1 + np.exp(-L["flag"]))),
        ("0.25 + 0.5 * (age > 50)", [0.25] * 3 + [0.75] * 3),
        ("sex", L["sex"]),
        ("@np.where(age > 50, 'drug', 'placebo')", ["placebo"] * 3 + ["drug"] * 3),
    ],
)
def test_an_expression_may_give_numbers_or_labels(text, expected):
    assert evaluate(text, COHORT.covariates, "The rule").tolist() == pytest.approx(list(expected))


def test_ordered_categories_and_dates_are_compared_in_their_order():
    assert digits(when("grade >= 'mid'")) == digits(AT_BASELINE["subgroup"]("grade >= 'mid'")) == "011101"
    days = pd.DataFrame({"day": pd.to_datetime(["2020-05-01", "2021-05-01", None])})
    assert digits(when("day > '2021-01-01'", days)) == digits(when("day.dt.year != 2020", days)) == "010"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lab > 0", "010010"),
        ("not lab > 0", "001001"),
        ("lab != 1", "001011"),
        ("lab not in [1]", "001011"),
        ("~lab.between(0, 5)", "001001"),
        ("lab > 0 or age > 50", "010111"),
        ("not other", "001001"),
        ("lab.isna() or other < 1", "101101"),
    ],
)
def test_a_missing_value_is_unknown_over_time_and_must_be_placed_at_baseline(text, expected):
    assert digits(when(text)) == expected
    for entry in AT_BASELINE.values():
        with pytest.raises(tt.ConfigError, match=f"{'other' if 'other' in text else 'lab'}', which has missing values"):
            entry(text)


@pytest.mark.parametrize("entry", EVERYWHERE.values(), ids=list(EVERYWHERE))
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("agee > 50", "Did you mean 'age'"),
        ("age.size > 2", "names 'age.size'"),
        ("age.__class__", "names 'age.__class__'"),
        ("age >", "cannot be read"),
        ("age.to_csv()", "cannot use"),
        ("age.cat.to_csv()", "cannot use"),
        ("age.cat.plot", "names 'age.cat.plot'"),
        ("age.agg('to_csv')", "name of a statistic|the future"),
        ("open('data.csv')", "cannot use"),
        ("[one for one in age]", "not a plain one"),
        ("not age", "true or false"),
    ],
)
def test_what_is_not_in_the_grammar_is_refused_everywhere(entry, text, message):
    with pytest.raises(tt.ConfigError, match=message):
        entry(text)


def test_an_unknown_label_is_refused():
    for entry in (when, *AT_BASELINE.values()):
        with pytest.raises(tt.ConfigError, match=r"'sex' is never 'male'\. Choose from 'F', 'M'"):
            entry("sex == 'male'")
