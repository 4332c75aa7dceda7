"""Random MAD-X rings with knobs, and their optics by MAD-X and by plain tracking."""

import numpy as np

BEAMS = [
    "particle=proton, pc=2.5",
    "particle=antiproton, energy=3",
    "particle=electron, energy=1.2",
    "particle=ion, mass=2.80839, charge=2, gamma=1.8",
    "particle=ion, mass=2.80839, charge=-2, brho=7",
    "particle=negmuon, beta=0.99",
]
# For each class its attributes, with their usual value and their spread. Orbits stay near 1e-5 m,
# since MAD-X's maps end at the second order.
_BEND = {"l": (0.5, 0.1), "angle": (0, 0.05), "e1": (0, 0.1), "e2": (0, 0.1), "k1": (0, 0.02)}
_BEND |= {"k2": (0, 0.2), "fint": (0.5, 0.2), "fintx": (0.2, 0.5), "hgap": (0.03, 0.01)}
_BEND |= {"h1": (0, 0.5), "h2": (0, 0.5)}
_TILT = {"tilt": (0, 0.3)}
_RF = {"l": (0.4, 0.1), "lag": (0.3, 0.3), "freq": (50, 20), "volt": (0, 0.02)}
CLASSES = {
    "sbend": _BEND | _TILT,
    "rbend": _BEND | _TILT,
    "quadrupole": {"l": (0.3, 0.1), "k1": (0, 0.05), "k1s": (0, 0.02)} | _TILT,
    "sextupole": {"l": (0.3, 0.1), "k2": (0, 1), "k2s": (0, 0.3)} | _TILT,
    "octupole": {"l": (0.3, 0.1), "k3": (0, 10), "k3s": (0, 10)} | _TILT,
    "multipole": {"knl": (0, [0.02, 0.02, 0.2]), "ksl": (0, [0.01, 0.005, 0.1])} | _TILT,
    "dipedge": {"h": (0, 0.1), "e1": (0, 0.1), "fint": (0.5, 0.2), "hgap": (0.03, 0.01)} | _TILT,
    "solenoid": {"l": (0.5, 0.1), "ks": (0, 0.1)},
    "hkicker": {"l": (0.3, 0.1), "kick": (0, 1e-5)} | _TILT,
    "vkicker": {"lrad": (0.3, 0.1), "kick": (0, 1e-5)} | _TILT,
    "kicker": {"l": (0.3, 0.1), "hkick": (0, 1e-5), "vkick": (0, 1e-5)} | _TILT,
    "tkicker": {"hkick": (0, 1e-5), "vkick": (0, 1e-5)} | _TILT,
    "rfcavity": _RF | {"harmon": (5, 3)},
    "srotation": {"angle": (0, 0.02)},
    "xrotation": {"angle": (0, 1e-5)},
    "yrotation": {"angle": (0, 1e-5)},
    "translation": {"dx": (0, 1e-5), "dy": (0, 1e-5)},
    "monitor": {"l": (0.3, 0.1)},
    "rcollimator": {"l": (0.3, 0.1)},
    "marker": {},
}
CELLS = 4
_FODO = """qf: quadrupole, l=0.4, k1=0.68; qd: quadrupole, l=0.4, k1=-0.66;
mb: sbend, l=1, angle=twopi/32, e1=0.04;
"""


class RandomRing:
    """A stable ring with weak random elements. `text` needs no more than the plain reader."""

    def __init__(self, seed, classes=CLASSES, count=2 * CELLS):
        self._random = np.random.default_rng(seed)
        self._classes = classes
        self.knobs = {}
        self.kinds = self._random.choice(list(classes), count)
        self.beam = f"beam, {BEAMS[seed % len(BEAMS)]};\n"
        parts = [self._element(f"x{index}", kind) for index, kind in enumerate(self.kinds)]
        names = [f"x{index % count}" for index in range(2 * CELLS)]
        in_sequence = self._chance(0.6) and "translation" not in self.kinds  # it has no from
        parts.append(self._sequence(names) if in_sequence else self._line(names))
        self._body = _FODO + "".join(parts)
        # The strengths come before or after the elements. Undefined ones are zero.
        self.text = self.text_with(self.knobs, knobs_first=self._chance(0.5))

    def text_with(self, knobs, knobs_first=True):
        settings = "".join(f"{name} = {value!r};\n" for name, value in knobs.items())
        body = settings + self._body if knobs_first else self._body + settings
        return f"{self.beam}rf = 1;\n{body}use, sequence=ring;\n"

    def new_knobs(self):
        return {name: self._knob_value() for name in self.knobs}

    def _chance(self, probability):
        return self._random.random() < probability

    def _knob_value(self):
        return 0.0 if self._chance(0.3) else round(self._random.uniform(-1, 1), 4)

    def _value(self, usual, spread, deferred):
        if not deferred:
            return f"{usual + spread * self._random.uniform(-1, 1):.6g}"
        knob = f"v{len(self.knobs)}"
        self.knobs[knob] = self._knob_value()
        form = self._random.choice(["{}", "sin({})", "(-{}^2)", "{}/sqrt(2)"]).format(knob)
        return f"{usual} + {spread}*{form}" if usual else f"{spread}*{form}"

    def _attributes(self, kind, share):
        text = ""
        for name, (usual, spread) in self._classes[kind].items():
            if not self._chance(share) and not (name == "l" and share > 0.5):
                continue
            deferred = self._chance(0.5)
            if name == "volt":
                text += f", volt := rf*({self._value(usual, spread, deferred)})"
                continue
            if name == "harmon":
                value = f"floor({self._value(usual, spread, deferred)})"
            elif isinstance(spread, list):
                spreads = spread[: self._random.integers(1, len(spread) + 1)]
                value = "{" + ", ".join(self._value(0, s, deferred) for s in spreads) + "}"
            else:
                value = self._value(usual, spread, deferred)
            text += f", {name} {':=' if deferred else '='} {value}"
        if kind.endswith("bend") and self._chance(0.2):
            text += f", {self._random.choice(['kill_ent_fringe', 'kill_exi_fringe'])}"
        return text

    def _element(self, name, kind):
        """Defined, perhaps through a parent, and perhaps modified later."""
        first = self._attributes(kind, 0.7)
        if self._chance(0.5):
            text = f"{name}: {kind}{first};\n"
        else:
            text = f"p{name}: {kind}{first};\n{name}: p{name}{self._attributes(kind, 0.3)};\n"
        change = self._attributes(kind, 0.15)
        return text + (f"{name}{change};\n" if change else "")

    def _line(self, names):
        gap = self._value(0.95, 0.05, deferred=True)
        cells = [
            f"(qf, d, {a}, mb, d, qd, -(d, mb, {b}, d))"
            for a, b in zip(names[::2], names[1::2], strict=True)
        ]
        return f"d: drift, l := {gap};\nring: line=({', '.join(cells)});\n"

    def _sequence(self, names):
        refer = self._random.choice(["entry", "centre", "exit"])
        length = self._value(3.6 * len(names) + 1, 0.1, deferred=True)
        text = f"ring: sequence, refer={refer}, l := {length};\n"
        for index, name in enumerate(names):
            start = 3.6 * index + 0.5
            text += f"q{index}: {'qd' if index % 2 else 'qf'}, at := "
            text += f"{self._value(start, 0.05, self._chance(0.5))};\n"
            origin, at = (f", from=q{index}", 1.0) if self._chance(0.5) else ("", start + 1)
            text += f"{name}, at := {self._value(at, 0.05, self._chance(0.5))}{origin};\n"
            text += f"mb, at = {start + 2.5:.6g};\n"
        return text + "endsequence;\n"


def madx_optics(madx):
    """One pass from the axis with the RF on, and the periodic solution without it."""
    madx.input("rf = 1;")
    table = madx.twiss(betx=1, bety=1, rmatrix=True)
    optics = {
        "length": table.s[-1],
        "end": np.array([table[name][-1] for name in ("x", "px", "y", "py", "t", "pt")]),
        "matrix": np.array([[table[f"re{i}{j}"][-1] for j in range(1, 7)] for i in range(1, 7)]),
    }
    madx.input("rf = 0;")
    table = madx.twiss()
    optics["orbit"] = np.array([table[name][0] for name in ("x", "px", "y", "py")])
    # MAD-X's own dq1 and dq2 leave out coupling, so they come from its tunes at two energies.
    step = 1e-5
    tunes = [_tunes(madx.twiss(pt=pt).summary) for pt in (step, -step)]
    optics["chromaticity"] = (tunes[0] - tunes[1]) / (2 * step) * madx.sequence.ring.beam.beta
    return optics


def _tunes(summary):
    return np.array([summary.q1, summary.q2])


def line_optics(line):
    """The same as `madx_optics`, in MAD-X's coordinates."""
    line["rf"] = 1
    step, beta0 = 1e-6, line.particle_ref.beta0[0]
    x, px, y, py, t, pt = step * np.hstack([np.zeros((6, 1)), np.eye(6), -np.eye(6)])
    beam = line.build_particles(x=x, px=px, y=y, py=py, zeta=t * beta0, ptau=pt)
    line.track(beam)
    ends = np.array([beam.x, beam.px, beam.y, beam.py, beam.zeta / beta0, beam.ptau])
    line["rf"] = 0
    twiss = line.twiss4d()
    return {
        "length": line.get_length(),
        "end": ends[:, 0],
        "matrix": (ends[:, 1:7] - ends[:, 7:]) / (2 * step),
        "orbit": np.array([twiss[name][0] for name in ("x", "px", "y", "py")]),
        "chromaticity": np.array([twiss.dqx, twiss.dqy]),
    }
