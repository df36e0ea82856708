"""Signals in separate files or at separate rates, and inputs that were logged in the wrong row."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safedmd.designer.data.logs import Logs, read_logs
from safedmd.protocol import InputError
from support.lab_files import DT, ROWS, T, U, X, lines, read, spans, table, topic
from support.logs import log_problem

WHOLE, HALVES = [(0, ROWS - 1)], [(0, 29), (30, ROWS - 1)]
TOPICS = {"level.csv": topic("data", T, X), "pump.csv": topic("data", T + 0.002, U), "log.csv": topic("text", T, T)}


@pytest.mark.parametrize("spelling", ["{}.csv:data", "{}.csv", "{}", "{}*:field.data", "{}.csv:2"])
def test_columns_can_name_a_file(tmp_path, spelling):
    recording = read(tmp_path, TOPICS, columns={"x": spelling.format("level"), "u": spelling.format("pump")})
    assert spans(recording) == WHOLE
    assert "log.csv" in recording.notes[-1]


@pytest.mark.parametrize("pattern", ["run{run}/{signal}.csv", "{signal}/{run}.csv", "{signal}_{run}.csv"])
@pytest.mark.parametrize("later", [0, 1000])
def test_each_run_is_joined_by_itself(tmp_path, pattern, later):
    files = {
        pattern.format(run=run, signal=signal): topic(signal, T[:30] + later * run, values[30 * run :][:30])
        for signal, values, runs in (("x", X, (0, 1)), ("u", U, (1, 0)))
        for run in runs
    }
    assert sorted(spans(read(tmp_path, files))) == HALVES


@settings(deadline=None, max_examples=25, derandomize=True)
@given(st.integers(0, 1000), st.integers(3, ROWS - 4), st.booleans())
def test_jitter_and_a_lost_message_pair_no_wrong_rows(tmp_path_factory, seed, lost, is_input):
    x_times, u_times = T + np.random.default_rng(seed).uniform(-0.1, 0.1, (2, ROWS)) * DT
    rows = [np.delete(np.arange(ROWS), [lost] if lacks else []) for lacks in (not is_input, is_input)]
    files = {"a.csv": topic("x", x_times[rows[0]], X[rows[0]]), "b.csv": topic("u", u_times[rows[1]], U[rows[1]])}
    assert spans(read(tmp_path_factory.mktemp("join"), files)) == [(0, lost - 1 + is_input), (lost + 1, ROWS - 1)]


def test_states_are_interpolated_and_inputs_are_held_and_averaged(tmp_path):
    fast = 0.013 + np.arange(0, 7, 0.037)
    for name, times, values in (("a", T, T), ("b", fast, 2 * fast), ("u", 0.05 + 0.3 * np.arange(30), range(30))):
        lines(*table(f"t,{name}", times, values))(tmp_path / f"{name}.csv")
    (episode,) = read_logs(log_problem(tmp_path, ["b", "a"], ["u"], DT, files="*.csv")).episodes
    np.testing.assert_allclose(episode.states, np.column_stack([2 * T, T])[1:], atol=2 * 0.037 / 4)
    np.testing.assert_allclose(episode.inputs[:7, 0], [0, 0, 0.5, 1, 1, 1.5, 2], atol=1e-9)
    with pytest.raises(InputError, match=r"a.csv.*slower than dt"):
        read_logs(log_problem(tmp_path, ["b", "a"], ["u"], 0.037, files="*.csv"))


def test_an_input_that_is_sent_only_when_it_changes_holds(tmp_path):
    changes = np.array([0, 1, 2, 3, 4, 9, 10, 11, 30, 31, 32, 40, 59])
    files = {"x.csv": topic("x", T, X), "u.csv": topic("u", T[changes], U[changes])}
    (episode,) = read(tmp_path, files).episodes
    assert episode.inputs[:, 0].tolist() == np.repeat(U[changes[:-1]], np.diff(changes)).tolist()


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"x.csv": topic("x", T, X)}, "x.csv: no column is named 'u'"),
        (TOPICS, r"no column is named 'x'.*\"file:column\""),
        ({"x.csv": topic("x", T, X), "u.csv": topic("u", T + 100, U)}, "share no time"),
        ({"x.csv": topic("x", T, X), "u.csv": topic("u", T % 3, U)}, "u has times that go back"),
        ({"x.csv": topic("x", T, X), "u.csv": lines(*table("u,v", U, X))}, "u.csv.*needs a time column"),
        ({"x.csv": topic("x", T, X), "u.csv": lines("t,u", "0,1", "0.1,1o")}, "u.csv: line 3"),
        ({"1x.csv": topic("x", T, X), "2x.csv": topic("x", T, -X), "1u.csv": topic("u", T, U)}, "both have x"),
        ({"a.csv": lines(*table("t,x,u", T, X, U)), "b.csv": lines(*table("t,y,v", T, X, U))}, "b.csv: no column"),
    ],
)
def test_what_cannot_be_joined_is_refused(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, files)


@pytest.mark.parametrize(
    ("rows", "expected"), [(1, [(1, 29), (31, 59)]), (-1, HALVES), (-2, [(0, 28), (30, 58)]), (0, HALVES)]
)
def test_shift_moves_an_input_but_never_across_a_break(tmp_path, rows, expected):
    logged = np.roll(U, -rows)
    assert spans(read(tmp_path, {"a.csv": lines(*table("t,x,u", T % 3, X, logged))}, shift={"u": rows})) == expected
    logs = Logs(X, logged, time=T % 3, shift=rows)
    assert spans(logs.recording(log_problem(states=["x"], inputs=["u"], dt=DT))) == expected
