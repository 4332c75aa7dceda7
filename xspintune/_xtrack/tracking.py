"""This module switches spin on for the length of a block, and tracks a few elements at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import xobjects as xo
import xtrack as xt

from ..numerics.threads import shared_by_threads
from .lines import ensure_tracker
from .radiation import NO_RADIATION, radiation_held_at

IDLE_TURN = -10  # monitors in the line record nothing before turn zero


quiet = shared_by_threads(lambda: xo.settings.override(print_mode="suppress"))


@contextmanager
def spin_tracking(
    line: xt.Line, kill_rf: bool = False, radiation: int = NO_RADIATION
) -> Iterator[None]:
    """Inside, the line has a tracker and turns spins. Its settings and records come back after.

    If the line has radiation on, its magnets have the flag `radiation` inside.
    """
    config = dict(line.config.data)
    ensure_tracker(line)
    tracker = line.tracker
    flags = dict(tracker.track_flags.flags)
    names = ("record_last_track", "record_multi_element_last_track", "time_last_track")
    records = {name: getattr(tracker, name, None) for name in names}
    try:
        line.config.XTRACK_MULTIPOLE_NO_SYNRAD = False
        if kill_rf:
            tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = True
        # Twiss and the compiler report on their attempts.
        with quiet(), radiation_held_at(line, radiation):
            yield
    finally:
        line.config.data.clear()
        line.config.data.update(config)
        tracker.track_flags.flags.update(flags)
        vars(tracker).update(records)


def stepper(line: xt.Line, particles: xt.Particles) -> Callable[[int, int], None]:
    """A function that tracks `count` elements from `first`, up to the end of the line at most.

    It calls the kernel directly, since ``line.track`` takes longer than a few elements do.
    """
    tracker = line.tracker
    line.track(particles, ele_start=0, num_elements=0)  # sets the particles' clock
    kernel, data = tracker.get_track_kernel_and_data_for_present_config()
    values = {
        "buffer": data._buffer.buffer,
        "tracker_data": data._element_ref_data,
        "particles": particles._xobject,
        "num_turns": 1,
        "ele_start": 0,
        "num_ele_track": 0,
        "flag_end_turn_actions": 0,
        "flag_reset_s_at_end_turn": tracker.reset_s_at_end_turn,
        "flag_monitor": 0,
        "num_ele_line": len(data.element_names),
        "line_length": data.line_length,
        "buffer_tbt_monitor": particles._buffer.buffer,
        "offset_tbt_monitor": 0,
        "buffer_multi_element_monitor": particles._buffer.buffer,
        "offset_multi_element_monitor": -1,
        "io_buffer": tracker.io_buffer.buffer,
        "track_flags": tracker.track_flags.get_flags_register(),
    }
    if values.keys() != {arg.name for arg in kernel.description.args}:  # a later xtrack
        return lambda first, count: line.track(particles, ele_start=first, num_elements=count)
    arguments = {a.name: kernel.to_function_arg(a, values[a.name]) for a in kernel.description.args}

    def step(first: int, count: int) -> None:
        ends_turn = first + count == values["num_ele_line"] and not tracker.skip_end_turn_actions
        arguments.update(ele_start=first, num_ele_track=count, flag_end_turn_actions=ends_turn)
        kernel.function(*arguments.values())

    return step


def replace_columns(twiss: xt.TwissTable, source: xt.TwissTable) -> None:
    """Give `twiss` the columns of `source`. Reading them by name would warn of deprecated ones."""
    twiss._data.update({name: source._data[name] for name in source._col_names})
