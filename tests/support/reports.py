"""Reading reports and plots back, and things to report on."""

import base64
import functools
from html.parser import HTMLParser

import numpy as np
from matplotlib.figure import Figure

from safedmd.designer import Problem, design
from safedmd.examples import example_path
from safedmd.protocol.run_log.records import Event, RunLog
from safedmd.protocol.wire.messages import Greeting


class Html(HTMLParser):
    """A page's text, its elements as (tag, attributes), and its figures as SVG by id."""

    def __init__(self, source):
        super().__init__()
        self.elements, self._pieces = [], []
        self.feed(source if isinstance(source, str) else source.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self._pieces).split())
        self.figures = {
            attributes["id"]: base64.b64decode(attributes["src"].partition(",")[2]).decode()
            for tag, attributes in self.elements
            if tag == "img"
        }
        classes = [attributes.get("class", "").split() for _, attributes in self.elements]
        self.tones = [names[1] for names in classes if names[:1] == ["verdict"]]

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.lasttag != "style":
            self._pieces.append(data)


def new_axis():
    return Figure().subplots()


def line(axis, label):
    """The points of the one line with this label, without its gaps."""
    (found,) = [each for each in axis.lines if each.get_label() == label]
    points = found.get_xydata()
    return points[np.isfinite(points).all(axis=1)]


def pendulum_problem():
    return Problem.load(example_path("pendulum")).replace(data={"samples": 500})


@functools.cache
def pendulum_design():
    return design(pendulum_problem())


def run_log(count=200, *, decay=0.99, noise=0.0, checksum=None, names=("theta", "omega"), **fields):
    """A plant's log of a run that decays a little faster than certified."""
    k = np.arange(count)
    states = np.outer(0.98**k, np.ones(len(names)))
    events = np.where(k == 0, Event.JOINED, 0).astype(np.int32)
    values = {
        "side": "plant",
        "plant": Greeting("rig", names, ("torque",), 0.01),
        "controller": Greeting("law", names, ("torque",), 0.01, checksum=checksum, decay=decay, noise=noise),
        "state_names": names,
        "summary": {"fault": None, "warnings": []},
        "sample": k,
        "held": 0 * k,
        "status": np.zeros(count, np.int32),
        "events": events,
        "clock": 0.01 * k,
        "level": 0.64 * 0.98 ** (2.0 * k),
        "wake_up": np.full(count, 2e-6),
        "compute": np.full(count, 3e-5),
        "round_trip": np.full(count, 2e-4),
        "measurements": states,
        "applied": -states[:, :1],
        "commands": -states[:, :1],
        "states": states,
    }
    return RunLog(**values | fields)
